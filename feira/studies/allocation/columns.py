"""What the columns of the plants' and the units' tables may be called."""

from feira.studies.columns import WHEN, Heading

# What may follow a name, and the factor that takes it to MWh, MW or money per MWh. Punctuation does not
# count in a header, so "r$ mwh" also stands for "(R$/MWh)".
ENERGY = {"mwh": 1.0, "": 1.0, "kwh": 1e-3, "gwh": 1e3}
POWER = {"mw": 1.0, "": 1.0, "kw": 1e-3}
PRICE = {"": 1.0} | {
    f"{money} {per} {energy}": 1 / ENERGY[energy]
    for money in ("brl", "r$", "rs", "")
    for per in ("", "per", "por")
    for energy in ("mwh", "kwh")
}


_TOTAL = "generation, geração, total generation, geração total, energia gerada"
_FIRM = "firm, firm generation, generation firm, firm energy, firme, geração firme, energia firme"
PLANT_COLUMNS = WHEN | {
    "plant": Heading("plant, usina, planta, unidade geradora, gerador, name, nome, unit, unidade, id"),
    # Either form of generation marks a table, or a workbook's sheet, as the plants'.
    "generation_mwh": Heading(f"{_TOTAL}, {_FIRM}", ENERGY),
    "total_generation_mwh": Heading(_TOTAL, ENERGY),
    "firm_mwh": Heading(_FIRM, ENERGY),
    "secondary_mwh": Heading(
        "secondary, secondary generation, generation secondary, secondary energy, "
        "secundária, geração secundária, energia secundária",
        ENERGY,
    ),
    "test_mwh": Heading(
        "test, test generation, generation test, test energy, teste, geração teste, geração de teste, "
        "geração em teste, energia de teste",
        ENERGY,
    ),
    "share": Heading(
        "share, ownership, participação, percentual de participação, cota, PGDA",
        {"": 1.0, "percent": 1.0, "pct": 1.0, "percentual": 1.0},
    ),
    "sold_mwh": Heading(
        "sold, sales, sold energy, energy sold, contract, contracts, "
        "vendido, vendida, venda, vendas, energia vendida, contrato, contratos",
        ENERGY,
    ),
    "spe": Heading("spe, is spe, é spe, special purpose, sociedade de propósito específico"),
}
UNIT_COLUMNS = WHEN | {
    "unit": Heading(
        "unit, consumer unit, unidade, unidade consumidora, UC, site, member, membro, name, nome, id"
    ),
    "consumption_mwh": Heading("consumption, consumo, energia consumida", ENERGY),
    "tariff_brl_mwh": Heading("tariff, charge, tarifa, TUSD, TUST, TUSD/TUST, tarifa TUSD, encargo", PRICE),
    "self_producer_tariff_brl_mwh": Heading(
        "self-producer tariff, APE tariff, C. APE, APE, tarifa APE, TUSD APE, TUST APE, encargo APE, "
        "tarifa autoprodutor, tarifa de autoprodutor, tarifa do autoprodutor, tarifa autoprodução, "
        "tarifa de autoprodução",
        PRICE,
    ),
    "demand_mw": Heading("demand, contracted demand, demanda, demanda contratada", POWER),
}
