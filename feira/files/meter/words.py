"""What headers mean, in English, Portuguese, Spanish, French, German, Dutch and Italian.

Each list holds regular expressions for whole words, written without accents; `_` stands for an optional
space, and `*` for any letters, as in German and Dutch compounds. A stem that is found inside unrelated
words (Ertrag in Vertrag) lists its compounds instead.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from feira.files.tabular.units import ENERGY_UNIT, UNITS, is_price_unit, unit_name
from feira.files.text import plain


def any_of(entries: str) -> re.Pattern[str]:
    options = "|".join(entries.split()).replace("*", "[a-z]*").replace("_", " ?")
    return re.compile(rf"(?<![a-z0-9])(?:{options})(?![a-z0-9])")


# Phrases that look like a direction, or like something to leave out, and are neither.
_NEUTRAL = any_of("""
    load_(profile|curve) courbes?_de_charge curva_de_carga curva_di_carico last(gang|profil)* [0-9]+_min*
    (data|csv|excel)_export export(ed)?_(data|date|on|at|file) datenexport exportiert_am
    generated_(on|at|by) net_meter(ing|ed) (real|active)_energy_in in_(?=[km]?wh?(?![a-z])) por_hora
    per_half_hour *(bezugs|verbrauchs|leverings)(stelle|zeit|punkt|adres|art)*
""")
_OTHER_QUANTITY = any_of("""
    costs? price* charges amount_due credit ^(unit_)?rates?$ cents? pence eur euros? usd gbp brl aud chf tax
    vat earn* custos? preco* precio* costes? costos? importe importo prezzo prix cout montant *kosten
    *preis* *prijs bedrag betrag verguetung vergutung revenue savings gas(?!t|se)* gaz m3 therms? ccf water
    agua eau wasser* acqua heat warmte gj co2 carbon emissions? volt* tensao tension *spannung spanning
    tensione amps? amperes? current$ current_(l_)?[123abc] corrente corriente courant intensit* stromstarke hz
    frequen* factor fator pf cos temp temperat* weather humidity irrad* reactiv* reativ* reattiv* reactie*
    blind* k?varh? k?vah? apparent* aparente induct* indut* capacit* react batter* bateria* accu akku
    *speicher* powerwall soc discharg* percent* kwp fund self_(consum|use|suffic)* auto_cons* eigenverbr*
    direktverbr* direkt_verbr* zelfverbruik consumed_directly autarkie* (solar|pv)_consum* max maxim* min
    minim* forecast* prognose* previs* budget
""")
_IDENTIFIER = any_of("""
    id ids no nr n number numero *nummer serial* ean* cups cpe pod prm pdl nmi mpan mprn esiid icp account*
    customer cliente? postcode zip contra[tc]* code codigo zaehlpunkt zahlpunkt
""")
_REMARK = any_of("""
    status *status estado etat stato statut qualit* qualidade calidad kwaliteit flag* notes? comment*
    remark* observ* opmerking* bemerkung* estimat* estimad* metodo* ersatzwert* valid* substitut*
""")
_METER = any_of("meter contador medidor compteur zahler zaehler contatore device site home house household")

# In order: the first that fits wins. Consumption and generation are resolved later, from the other columns.
_ROLES = {
    "export": any_of("""
        export* to_(the_)?grid feed_in fed_in feeding returned return ret
        received(?!_from_(the_)?(grid|util)) surplus* sold sell sent grid_(out|feed) reverse outflow
        backfeed injec* injet* inyec* excedent* vertid* vendid* venta saliente (para|a|na)_(a_|la_)?rede?
        vers_(le_)?reseau vendue? *einspeis* eingespeist* ins_netz *uberschuss* *ueberschuss*
        ruck(lief|speis)* rueck(lief|speis)* terug* naar_(het_)?net immess* immission* cedut* obisexport
        aminus ativa_g ^as(?=_kwh) energy_out kwh_out ^b_[1-9]$ ^out$
    """),
    "import": any_of("""
        import(s|ed|ation|ada|ado|acao|acion|ata|ee|e)? from_(the_)?grid delivered offtake purchased? bought
        buy grid_(in|consum*|use|usage|supply) drawn withdraw* forward inflow comprad* compra da_rede
        de_(la_)?red entrante fornecid* soutir* prelev* prelie* du_reseau achet* achat *bezug* bezogen*
        vom_netz aus_(dem_)?netz afname afgenomen levering* geleverd van_(het_)?net dalla_rete acquist*
        obisimport aplus ativa_c ^ae(?=_kwh) energy_in$ kwh_in ^e_[1-9]$ ^in$
    """),
    "net": any_of("net netto neto neta nette saldo liquid[oa] balance"),
    "consumption": any_of("""
        consum* consom* conso *usage used use demand demanda *verbrauch* *verbruik* gebruik ^gc$ ^cl$
        ^cons?$ controlled_?load
    """),
    "load": any_of(
        "load loads carga carico ^last(?=_k?wh?$|$) ^(home|house|household|casa|maison|haus|huis)(?=_k?wh?$)"
    ),
    "pv": any_of("""
        pv(?!pc)* fv solar* solaire solare *fotovolt* photovolt* zon zonne* inverter inversor onduleur
        wechselrichter omvormer yield (tages|gesamt|energie|strom)?ertrag* opbrengst ^gg$
    """),
    "generation": any_of("""
        generat(ion|ed) ^prod$ gen produ[ck](?!t[eo]?s?(?![a-z]))* produ(z|tt)* produite prodotta geracao
        gerad[ao]s? generac* generad* generaz* generata lieferung abgabe *erzeug* opwek* opgewekt*
    """),
    "grid": any_of("grid mains rede red reseau netz rete"),
}
_ENERGY = any_of("""
    energy energia *energie* electricity eletricidade electricidad electricite elektriciteit strom stroom
    active ativa activa attiva wirk* value values valor valeur *wert *werte *waarde valore volume quantity
    quantidade cantidad quantite *menge hoeveelheid quantita amount state sum
""")
_POWER = any_of("power potencia puissance *leistung vermogen potenza demand demanda")
_CUMULATIVE = any_of("""
    cumul* acumul* accumul* kumul* index (?!zu|be)*stand(en?)? readings? leituras? lecturas? lettur[ae]
    releves? counter lifetime odometer register_read obisregister
""")
_RUNNING = any_of("cumul* acumul* accumul* kumul* today hoje hoy heute vandaag oggi daily tages*")
_PART = any_of("""
    [0-9] 0[0-9] [abc] ht nt hp hc hchp hchc peak offpeak shoulder day night low high normal ponta cheias?
    vazio punta llano valle pleines? creuses? tag nacht hochtarif niedertarif dag dal piek laag hoog normaal
""")
_EXTRA = any_of("controlled* cl dedicated")
_TOTAL = any_of(
    "totals? totale[sn]? totais totaal subtotal gesamt* summe sum soma suma somme average media mean"
)

TIME = any_of("""
    *time *times *timestamp *date day hour hours hr he period* interval* slot epoch unix ts when data hora*
    dia fecha* periodo instante jour heure* horodat* *datum *zeit* stunde tag tijd* uur dag giorno ora
    orario quarto cuarto kwartier last_(changed|updated)
""")
START = any_of("start* from begin* inicio inicial desde de debut du von ab van vanaf inizio da dal dalle")
END = any_of("""
    end ends ending ended endtime enddate to until till he fim final ate fin hasta au bis ende tot eind*
    fine al alle
""")
NOT_THE_TIME = any_of("revis* creat* modif* updat* export* download* bill* fatur* factur* insert* publi*")
CHANNEL = any_of("phase fase channel canal kanal kanaal canale regist* tarif* circuit suffix")
HOUR = any_of("hours? hr he horas? heure stunde uur ora")
DURATION = any_of("duration length duracao duracion duree dauer duur durata pas resolution")
ZONE = any_of(
    "time_zone tz zeitzone tijdzone fuseau fuso zona_horaria time(stamp)?s?_(are_)?in standard_time"
)
UTC = any_of("utc gmt zulu")
CALENDAR = {
    "year": any_of("^(year|ano|annee|jahr|jaar|anno)$"),
    "month": any_of("^(month|mes|mois|monat|maand|mese)$"),
    "day": any_of("^(day|dia|jour|tag|dag|giorno)$"),
}
MINUTE = any_of("^(minutes?|minutos?|min|minuut|minuti)$")
QUARTER = any_of("^(quarter|quarto|cuarto|quart|viertel|kwartier)$")


@dataclass(frozen=True)
class Meaning:
    role: str | None
    unit: str | None
    other: bool  # Money, gas, volts: not electrical energy.
    identifier: bool
    remark: bool
    energy: bool  # Says that it is a quantity, though perhaps not which.
    power: bool
    cumulative: bool  # May be a meter's running count, as "reading" may.
    running: bool  # Is a running count, perhaps one that restarts each day.
    part: bool  # One tariff or phase of several.
    extra: bool  # A circuit that the other columns leave out.
    total: bool


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """
    >>> words("energiaVertida_kWh"), words("1-0:2.8.0")
    ('energia vertida kwh', 'obisexport obisregister')
    """
    text = re.sub(r"(?i)kvarh|kvah|kwp", lambda name: f" {name[0].lower()} ", text[:300])
    text = ENERGY_UNIT.sub(lambda unit: f" {_token(unit_name(unit))} ", text)
    text = plain(re.sub(r"(?<=[a-zà-ÿ])(?=[A-Z])", " ", text))
    text = re.sub(r"(?:\d-\d+:)?(?<![\d.])([1-8])\.(8|9|29)\.(\d)(?![\d.])", _obis, text)
    text = re.sub(r"(?<![a-z])(?:[ap]\+|\+[ap])(?![a-z])", " aplus ", text)
    text = re.sub(r"(?<![a-z0-9])(?:[ap]-|-[ap])(?![a-z0-9])", " aminus ", text)
    text = re.sub(r"[$€£%](?![^\W\d_]{2})|°[cf]\b", " price ", text)
    text = text.replace("m3", " gas ").replace("co2", " carbon ")
    return " ".join(re.findall(r"[a-z]+|[0-9]+", text))


def _obis(code: re.Match[str]) -> str:
    role = {"1": "obisimport", "2": "obisexport"}.get(code[1], "reactive")
    return f" {role} {'obisregister' * (code[2] == '8')} {code[3].strip('0')} "


def _token(unit: str) -> str:
    return unit.replace("m", "milli").lower()


def says(pattern: re.Pattern[str], text: str) -> bool:
    return bool(pattern.search(words(text)))


@lru_cache(maxsize=4096)
def meaning(text: str) -> Meaning:
    """
    >>> meaning("Netzeinspeisung [Wh]").role, meaning("Netzeinspeisung [Wh]").unit
    ('export', 'Wh')
    """
    said = " ".join(_NEUTRAL.sub(" ", words(text)).split())
    role = next((role for role, pattern in _ROLES.items() if pattern.search(said)), None)
    units = [unit for unit in UNITS if _token(unit) in said.split()]
    energy = bool(units or _ENERGY.search(said) or _POWER.search(said) or _CUMULATIVE.search(said))
    named = bool(_IDENTIFIER.search(said) or (_METER.search(said) and not role and not energy))
    return Meaning(
        role="net" if role == "grid" else role,
        unit=units[0] if units else None,
        other=bool(_OTHER_QUANTITY.search(said) or is_price_unit(text)),
        identifier=named and not units,
        remark=bool(_REMARK.search(said)) and not units,
        energy=energy,
        power=bool(_POWER.search(said)),
        cumulative=bool(_CUMULATIVE.search(said)),
        running=bool(_RUNNING.search(said)),
        part=bool(_PART.search(said)),
        extra=bool(_EXTRA.search(said)),
        total=bool(_TOTAL.search(said)),
    )


def merged(*meanings: Meaning) -> Meaning:
    """The meaning of a row's labels together with its column's header. The first to say a thing wins."""
    said = {name: [getattr(one, name) for one in meanings] for name in Meaning.__annotations__}
    # "Electric usage" labels whole rows, whose columns may still be import and export.
    said["role"].sort(key=lambda role: role == "consumption")
    return Meaning(**{name: next(filter(None, values), values[0]) for name, values in said.items()})
