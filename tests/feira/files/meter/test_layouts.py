"""One invented home, written in the manner of many utilities and devices, must always read the same."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from feira.files.meter import MeterOptions, read_meter

ZONE = ZoneInfo("Europe/Madrid")
START = datetime(2024, 6, 13, tzinfo=ZONE)
HOURS = 72
HOUR = timedelta(hours=1)
LOAD = np.random.default_rng(1).uniform(0.2, 1.4, HOURS).round(3)
PV = (
    3 * np.maximum(np.sin((np.arange(HOURS) % 24 - 7) / 13 * np.pi), 0) * (np.arange(HOURS) % 24 > 6)
).round(3)
TRUE = {"load": LOAD, "pv": PV, "import": np.maximum(LOAD - PV, 0), "export": np.maximum(PV - LOAD, 0)}


def fields(hour):
    """What a row's template may use: s and e for start and end, and the energies in several forms."""
    start = START + hour * HOUR
    taken, sent, load, pv = (float(TRUE[role][hour % HOURS]) for role in ("import", "export", "load", "pv"))
    day = 8 <= start.hour < 20
    values = {
        "i": taken,
        "x": sent,
        "l": load,
        "p": pv,
        "n": taken - sent,
        "third": taken / 3,
        "minus_x": -sent,
    }
    values |= {"i_day": taken * day, "i_night": taken * (not day), "own": pv - sent, "half_l": load / 2}
    values |= {"ci": 8000 + TRUE["import"][:hour].sum(), "cx": 300 + TRUE["export"][:hour].sum()}
    values |= {"ci_end": values["ci"] + taken}
    return {
        "s": start,
        "e": start + HOUR,
        "last": start + HOUR - timedelta(seconds=1),
        "u": start.astimezone(UTC),
        "ue": (start + HOUR).astimezone(UTC),
        "unix": int(start.timestamp()),
        "h": start.hour + 1,
        "tariff": "dag" if day else "nacht",
        **{name: f"{value:.5f}" for name, value in values.items()},
        **{f"{name}_comma": f"{value:.5f}".replace(".", ",") for name, value in values.items()},
        **{f"{name}_wh": round(value * 1000) for name, value in values.items()},
    }


# Each is the lines above the data, the template of an hour's rows, and the directions to be found.
LAYOUTS = {
    "british supplier": (
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Standing Charge Inc. Tax (p), Start, End",
        "{i}, 12.5, 1.1, {s:%Y-%m-%dT%H:%M:%S%z}, {e:%Y-%m-%dT%H:%M:%S%z}",
        "import",
    ),
    "irish network, a row for each register": (
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        "10001,0032,{i},Active Import Interval (kW),{e:%d-%m-%Y %H:%M}\n"
        "10001,0032,{x},Active Export Interval (kW),{e:%d-%m-%Y %H:%M}",
        "import export",
    ),
    "spanish hub, hours to 24:00": (
        "cups;fecha;hora;consumo_kWh;metodoObtencion;energiaVertida_kWh;energiaAutoconsumida_kWh",
        "ES01;{s:%Y/%m/%d};{h:02}:00;{i_comma};Real;{x_comma};{own_comma}",
        "import export",
    ),
    "spanish regulator's codes": (
        "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        "ES01;{s:%d/%m/%Y};{h};{i_comma};{x_comma};{own_comma};R",
        "import export",
    ),
    "spanish distributor": (
        "CUPS;FECHA-HORA;INV / VER;PERIODO TARIFARIO;CONSUMO Wh;GENERACION Wh;",
        "ES01;{e:%Y/%m/%d %H:%M};1;Valle;{i_wh};{x_wh};",
        "import export",
    ),
    "portuguese network, with a second measurement": (
        "Data;Hora;Consumo registado (kW);Estado;Injeção registada (kW);Estado;Reativa indutiva (kVAr)",
        "{e:%Y/%m/%d};{e:%H:%M};{i_comma};Real;{x_comma};Real;0,1",
        "import export",
    ),
    "brazilian market operator": (
        "Relatório de medição\nAgente;Ponto / Grupo;Data;Hora;Ativa C (kWh);Ativa G (kWh);Reativa C (kVArh)",
        "Padaria;P1;{s:%d/%m/%Y};{h};{i_comma};{x_comma};0,2",
        "import export",
    ),
    "brazilian inverter": (
        "Data/Hora;Consumo (kWh);Geração (kWh)",
        "{s:%d/%m/%Y %Hh%M};{l_comma};{p_comma}",
        "load pv",
    ),
    "austrian network": (
        "Datum;Zeit von;Zeit bis;AT0010000000000000001 - Verbrauch [kWh];;",
        "{s:%d.%m.%Y};{s:%H:%M:%S};{e:%H:%M:%S};{i_comma};;",
        "import",
    ),
    "austrian network, ends only": (
        "Messzeitpunkt;Gemessener Verbrauch (kWh);Ersatzwert;",
        "{e:%d.%m.%Y %H:%M};{i_comma};;",
        "import",
    ),
    "german load profile": (
        "Lastgang\nZählpunkt;DE0001\n"
        "Zeitraum;13.06.2024;15.06.2024\n\nVon;Bis;Netzbezug [kW];Einspeisung [kW]",
        "{s:%d.%m.%Y %H:%M};{e:%d.%m.%Y %H:%M};{i_comma};{x_comma}",
        "import export",
    ),
    "OBIS codes in rows": (
        "Zeitstempel;OBIS;Wert;Einheit",
        "{s:%d.%m.%Y %H:%M};1-1:1.29.0;{i_comma};kWh\n{s:%d.%m.%Y %H:%M};1-1:2.29.0;{x_comma};kWh\n"
        "{s:%d.%m.%Y %H:%M};1-1:5.29.0;0,4;kvarh",
        "import export",
    ),
    "OBIS registers": ("time,1.8.0 (kWh),2.8.0 (kWh)", "{s:%Y-%m-%d %H:%M},{ci},{cx}", "import export"),
    "dutch dongle, running counts by tariff": (
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W",
        "{s:%Y-%m-%d %H:%M},{ci},4100.5,12.25,{cx},2200",
        "import export",
    ),
    "dutch supplier": (
        "Datum tijd;Levering normaal (kWh);Levering dal (kWh);Teruglevering (kWh);Gas (m³);Kosten",
        "{s:%d-%m-%Y %H:%M};{i_day_comma};{i_night_comma};{x_comma};0,1;€ 0,20",
        "import export",
    ),
    "flemish network": (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Register;Volume;Eenheid;Status",
        "{s:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};541;Afname {tariff};{i_comma};kWh;Uitgelezen\n"
        "{s:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};541;Injectie {tariff};{x_comma};kWh;Geen verbruik",
        "import export",
    ),
    "french network": (
        "Courbe de charge : consommation\nDébut;Fin;Valeur (en kW)",
        "{s:%d/%m/%Y %H:%M};{e:%d/%m/%Y %H:%M};{i_comma}",
        "import",
    ),
    "french, ranges": (
        "Date;Plage horaire;Énergie soutirée (Wh);Énergie injectée (Wh)",
        "{s:%d} juin {s:%Y};{s:%Hh%M} - {e:%Hh%M};{i_wh};{x_wh}",
        "import export",
    ),
    "quebec": (
        "Contrat;Date et heure;kWh;Code de consommation;Température moyenne (°C)",
        "0311;{s:%Y-%m-%d %H:%M:%S};{i_comma};R;-3",
        "import",
    ),
    "italian": (
        "POD;Data;Ora;Energia prelevata (kWh);Energia immessa (kWh);Fascia",
        "IT001;{s:%Y%m%d};{s:%H%M};{i_comma};{x_comma};F1",
        "import export",
    ),
    "texan portal": (
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,"
        "CONSUMPTION_SURPLUSGENERATION",
        "'1044,{s:%m/%d/%Y},06/20/2024 07:10:00,{s:%H:%M},{e:%H:%M},{i},A,Consumption\n"
        "'1044,{s:%m/%d/%Y},06/20/2024 07:10:00,{s:%H:%M},{e:%H:%M},{x},A,Surplus Generation",
        "import export",
    ),
    "american, net in one column": (
        "Name,A\nAccount Number,12\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        "Electric usage,{s:%Y-%m-%d},{s:%H:%M},{last:%H:%M},{n},kWh,$0.10,",
        "import export",
    ),
    "american, hour ending": (
        "Account,Date,Hour Ending,kWh Delivered,kWh Received",
        "12,{s:%m/%d/%y},{h},{i},{x}",
        "import export",
    ),
    "american, long dates": ("Time period,Usage", '"{s:%a, %b %d, %Y %I:%M %p}",{i} kWh', "import"),
    "australian retailer": (
        "AccountNumber,NMI,DeviceType,RegisterCode,RateTypeDescription,StartDate,EndDate,ProfileReadValue,"
        "RegisterReadValue,QualityFlag",
        "7,41,COMMS4D,55#E1,Generalusage,{s:%d/%m/%Y %I:%M:%S %p},{last:%d/%m/%Y %I:%M:%S %p},{i},0,A\n"
        "7,41,COMMS4D,55#B1,Solar,{s:%d/%m/%Y %I:%M:%S %p},{last:%d/%m/%Y %I:%M:%S %p},{x},0,A",
        "import export",
    ),
    "a controlled load on its own rows": (
        "Usage Type,Amount Used,From (date/time),To (date/time)",
        "Consumption,{half_l},{s:%FT%T%z},{last:%FT%T%z}\n"
        "Controlled Load,{half_l},{s:%FT%T%z},{last:%FT%T%z}",
        "import=load",
    ),
    "a controlled load in its own column": (
        "Time,General Usage (kWh),Controlled Load (kWh)",
        "{s:%F %T},{half_l},{half_l}",
        "import=load",
    ),
    "inverter, units under the names": (
        "Date and time,Consumed directly,Consumption,Energy from grid,Energy to grid,PV production\n"
        "[dd.MM.yyyy HH:mm],[Wh],[Wh],[Wh],[Wh],[Wh]",
        "{s:%d.%m.%Y %H:%M},{own_wh},{l_wh},{i_wh},{x_wh},{p_wh}",
        "import export load pv",
    ),
    "german inverter": (
        "sep=;\n ;Gesamtverbrauch / Mittelwerte [W];Direktverbrauch [W];Netzbezug [W];PV-Erzeugung [W];"
        "Netzeinspeisung [W];Batterieladung [W]",
        "{s:%d.%m.%Y %H:%M};{l_wh};{own_wh};{i_wh};{p_wh};{x_wh};0",
        "import export load pv",
    ),
    "home battery's app": (
        "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)",
        "{s:%FT%T%z},{l},{p},0,{n},50",
        "import export load pv",
    ),
    "three phases": (
        "timestamp,a_total_act_energy (kWh),b_total_act_energy (kWh),c_total_act_energy (kWh),a_avg_voltage",
        "{unix},{third},{third},{third},230.1",
        "import",
    ),
    "three phases and their total": (
        "Time (UTC),Import L1 (kWh),Import L2 (kWh),Import L3 (kWh),Total import (kWh)",
        "{u:%F %T},{third},{third},{third},{i}",
        "import",
    ),
    "phases in rows": (
        "time,phase,consumption_kwh",
        "{s:%F %T},L1,{third}\n{s:%F %T},L2,{third}\n{s:%F %T},L3,{third}",
        "import",
    ),
    "energy beside a running count and power": (
        "Start,End,Meter reading (kWh),Consumption (kWh),Power (W)",
        "{s:%F %R},{e:%F %R},{ci_end},{i},{i_wh}",
        "import",
    ),
    "calendar columns": ("Year,Month,Day,Hour,Load (kW),PV (kW)", "{s:%Y,%m,%d,%H},{l},{p}", "load pv"),
    "export with minus signs": ("time\timport_kwh\texport_kwh", "{s:%F %T}\t{i}\t{minus_x}", "import export"),
    "solar alone": ("Date/Time,Energy Produced (Wh)", "{s:%F %T %z},{p_wh}", "pv"),
    "no header": ("", "{unix}000,{i}", "import"),
    "an index without a name": (",load_kwh,pv_kwh", "{s:%F %T%z},{l},{p}", "load pv"),
    "local and UTC times": (
        "utc_timestamp,local time,grid_import_kwh",
        "{u:%FT%TZ},{s:%F %T},{i}",
        "import",
    ),
    "plus and minus A": (
        "Datum;Zeit;+A (kWh);-A (kWh)",
        "{s:%d.%m.%y};{s:%H.%M};{i_comma};{x_comma}",
        "import export",
    ),
    "a column for each kind of amount": (
        "Timestamp,Channel,Direction,Value,Unit",
        "{s:%F %T},Electricity,In,{i_wh},Wh\n{s:%F %T},Electricity,Out,{x_wh},Wh\n{s:%F %T},Gas,In,0.3,m3",
        "import export",
    ),
    "a total at the foot": ("Fecha y hora;Energía consumida (kWh)", "{s:%d-%b-%Y %H:%M};{i_comma}", "import"),
    "sensors in rows": (
        "entity_id,state,last_changed",
        "sensor.grid_import_energy,{ci},{u:%FT%T.000Z}\nsensor.grid_export_energy,{cx},{u:%FT%T.000Z}",
        "import export",
    ),
    "net beside import and export": (
        "Interval Start,Delivered kWh,Received kWh,Net kWh,Demand kW",
        "{s:%m/%d/%Y %H:%M},{i},{x},{n},{i}",
        "import export",
    ),
    "norwegian hub": (
        "Fra,Til,KWH 60 Forbruk,Kvalitet",
        '{s:%d.%m.%Y %H:%M},{e:%d.%m.%Y %H:%M},"{i_comma}",Avlest',
        "import",
    ),
    "a research trial": (
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
        "MAC02,Std,{s:%F %T}.0000000, {i} ",
        "import",
    ),
    "rates named in rows": (
        "Date,Time,Rate type,Usage (kWh)",
        "{s:%d/%m/%Y},{s:%R},Off-peak rate,{i}",
        "import",
    ),
    "dutch running counts": (
        "OpnameDatum;StandNormaal;StandDal;TerugleveringNormaal;TerugleveringDal",
        "{s:%F %T};{ci_comma};3000;{cx_comma};10",
        "import export",
    ),
    "dutch, the kind in a column": (
        "Datum;Type;Piek;Verbruik;Teruglevering",
        "{s:%FT%T%z};Elektriciteit;true;{i_comma};{x_comma}\n{s:%FT%T%z};Gas;false;0,2;0",
        "import export",
    ),
    "swiss network": (
        "Zeitraum;HT [kWh];NT [kWh]",
        "{s:%d.%m.%Y %R} - {e:%d.%m.%Y %R};{i_day};{i_night}",
        "import",
    ),
    "a weekday and an index": (
        "#,Day,Date,Hour,Usage (kWh),Temperature (°F)",
        "{h},{s:%A},{s:%m/%d/%Y},{s:%I %p},{i},71",
        "import",
    ),
    "canadian, tiers": (
        "Interval Start Date/Time,Account Number,Net Consumption (kWh),Demand (kW),Power Factor (%),"
        "Inflow (kWh),Outflow (kWh)",
        "{s:%F %R},0012,{n},N/A,N/A,{i},{x}",
        "import export",
    ),
    "solar portal": (
        "Time,Consumption (W),Export (W),Import (W),Self Consumption (W),System Production (W)",
        '{s:%d/%m/%Y %R},"{l_wh}","{x_wh}","{i_wh}","{own_wh}","{p_wh}"',
        "import export load pv",
    ),
    "hybrid inverter": (
        "Time,PV(W),Battery(W),Grid(W),Load(W),SOC(%)",
        "{s:%Y/%m/%d %T},{p_wh},0,{n_wh},{l_wh},40",
        "import export load pv",
    ),
    "snake case and a zone column": (
        "interval_start,interval_end,timezone,kwh_from_grid,kwh_to_grid",
        "{u:%F %T},{ue:%F %T},UTC,{i},{x}",
        "import export",
    ),
    "settlement periods": ("Settlement Date,Settlement Period,Import kWh", "{s:%d-%b-%y},{h},{i}", "import"),
    "french open data": (
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;"
        "Grandeur métier;Unité;Horodate;Valeur;Pas",
        "0912;2024-06-13 00:00:00;2024-06-16 00:00:00;PA;CONS;W;{e:%F %T};{i_wh};PT60M",
        "import",
    ),
    "french tariffs": (
        "Date;Heures pleines (kWh);Heures creuses (kWh)",
        "{s:%d/%m/%Y %R};{i_day_comma};{i_night_comma}",
        "import",
    ),
    "portuguese supplier": (
        "Dia;Período;Energia ativa consumida (kWh);Energia ativa injetada (kWh);Período horário",
        "{s:%d-%m-%Y};{s:%R} às {e:%R};{i_comma};{x_comma};Vazio",
        "import export",
    ),
    "german, bought and fed in": (
        "Datum;Uhrzeit von;Uhrzeit bis;Bezug in kWh;Lieferung in kWh;Status",
        "{s:%d.%m.%Y};{s:%R} Uhr;{e:%R} Uhr;{i_comma};{x_comma};W",
        "import export",
    ),
    "german register readings": (
        "Ablesezeitpunkt;Zählerstand Bezug (kWh);Zählerstand Einspeisung (kWh)",
        "{s:%d.%m.%Y, %R};{ci_comma};{cx_comma}",
        "import export",
    ),
    "italian inverter": (
        "Data e ora;Produzione (Wh);Consumi (Wh)",
        "{s:%d/%m/%Y %H.%M.%S};{p_wh};{l_wh}",
        "load pv",
    ),
    "a browser's dates": (
        "created,energy used (Wh)",
        "{s:%a %b %d %Y %T GMT%z} (Central European Summer Time),{i_wh}",
        "import",
    ),
    "time before date": ("Time,Import kWh", "{s:%R %d/%m/%Y},{i}", "import"),
    "period ending": ("Period Ending,Import (kWh),Export (kWh)", "{e:%d/%m/%Y %R},{i},{x}", "import export"),
    "spanish in and out": (
        "Fecha;Hora;Energía activa entrante (Wh);Energía activa saliente (Wh);Reactiva Q1",
        "{s:%d/%m/%Y};{s:%R}-{e:%R};{i_wh};{x_wh};3",
        "import export",
    ),
    "a heat pump beside the house": (
        "time,Grid import (kWh),Heat pump (kWh),EV charger (kWh)",
        "{s:%F %R},{i},0.2,{third}",
        "import",
    ),
    "a meter number as the header": ("Date;Time;20471138", "{s:%F};{s:%R};{i_comma}", "import"),
    "average, lowest and highest": (
        "Time,Avg power (W),Min power (W),Max power (W)",
        "{s:%F %R},{i_wh},0,5000",
        "import",
    ),
    "a cost for each kWh": ("Start,Usage (kWh),Rate (c/kWh),Amount", "{s:%F %R},{i},31.5,0.12", "import"),
    "current consumption": ("timestamp,current_power_w", "{unix},{i_wh}", "import"),
}


def check(path, roles):
    data = read_meter(path, MeterOptions(timezone=ZONE.key))
    expected = {role.partition("=")[0]: TRUE[role.rpartition("=")[2]] for role in roles.split()}
    assert set(data.channels) == set(expected)
    assert (data.start, data.interval_seconds, data.intervals, data.gaps) == (
        START.timestamp(),
        3600,
        HOURS,
        0,
    )
    edges = data.start + 3600 * np.arange(HOURS + 1)
    for role, values in expected.items():
        np.testing.assert_allclose(data.channels[role].energy(edges), values, atol=1e-4)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_row_for_each_interval_or_register(tmp_path, name, newest_first):
    head, template, roles = LAYOUTS[name]
    rows = [template.format(**fields(hour)) for hour in range(HOURS + ("{cx" in template))]
    foot = ["Total;55,1"] * ("foot" in name)
    path = tmp_path / "meter.csv"
    path.write_text("\n".join([head, *(rows[::-1] if newest_first else rows), *foot]), encoding="utf-8")
    check(path, roles)


HOUR_TITLES = {
    "ranges": [f"{hour:02}:00 - {(hour + 1) % 24:02}:00" for hour in range(24)],
    "starts": [f"{hour:02}:00" for hour in range(24)],
    "ends": [f"{hour + 1:02}:00" for hour in range(24)],
    "twelve-hour ends": [f"{(START + (hour + 1) * HOUR):%I:%M %p} kWh" for hour in range(24)],
    "numbered": [f"H{hour + 1}" for hour in range(24)],
    "bare numbers": [str(hour + 1) for hour in range(24)],
    "bare ranges": [f"{hour:02}-{hour + 1:02}" for hour in range(24)],
}


@pytest.mark.parametrize("titles", HOUR_TITLES)
def test_a_row_for_each_day(tmp_path, titles):
    lines = [",".join(["NMI", "CON/GEN", "DATE", "ESTIMATED?", *HOUR_TITLES[titles], "Total"])]
    for day in range(3):
        for label, role in (("Consumption", "import"), ("Generation", "export")):
            values = TRUE[role][day * 24 : day * 24 + 24].round(3)
            lines.append(",".join(map(str, [61, label, f"{13 + day}/06/2024", "No", *values, values.sum()])))
    (tmp_path / "meter.csv").write_text("\n".join(lines))
    check(tmp_path / "meter.csv", "import export")


def test_a_column_for_each_day(tmp_path):
    lines = ["Consumption in kWh", "Time,13/06/2024,14/06/2024,15/06/2024"]
    lines += [",".join([f"{hour}:00", *map(str, TRUE["import"][hour::24].round(3))]) for hour in range(24)]
    (tmp_path / "meter.csv").write_text("\n".join(lines))
    check(tmp_path / "meter.csv", "import")


@pytest.mark.parametrize("sheets", ["by direction", "by day"])
def test_a_workbook_of_several_sheets(tmp_path, sheets):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["Printed on", datetime(2024, 7, 1, tzinfo=UTC).date(), 3])
    moments = [(START + hour * HOUR).replace(tzinfo=None) for hour in range(HOURS)]
    if sheets == "by direction":
        for role in ("import", "export"):
            sheet = book.create_sheet(role.title())
            for row in [("Time", "kWh"), *zip(moments, TRUE[role], strict=True)]:
                sheet.append(row)
    else:
        for day in range(3):
            sheet = book.create_sheet(f"Day {day}")
            sheet.append(["Date", "Time", "Import (kWh)", "Export (kWh)"])
            for hour in range(day * 24, day * 24 + 24):
                sheet.append(
                    [moments[hour].date(), moments[hour].time(), TRUE["import"][hour], TRUE["export"][hour]]
                )
    book.save(tmp_path / "meter.xlsx")
    check(tmp_path / "meter.xlsx", "import export")
