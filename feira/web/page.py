"""Turns a template into a file that works offline, or into a page of the running app.

One template serves both:

    {% extends "base.html" %}
    {% from "parts.html" import chart, tile, table, notice %}
    {% block title %}{{ _("Savings") }}{% endblock %}
    {% block content %}
      <h1>{{ _("We save {amount}", amount=lang.money(saving, "BRL")) }}</h1>
      {{ chart(figure, _("Savings by member"), _("Largest first.")) }}
    {% endblock %}

    html = render_file("savings.html", "pt-BR", saving=12.5, figure=figure)
    response = render_page(request, "savings.html", saving=12.5, figure=figure)

Each feature keeps its templates in a folder `templates` of its own, under names that no other uses.
They get `lang` (a `Language`), `_` (its `text`) and `served` (false in a file). Values are escaped,
and a name that was not passed is an error. `templates/parts.html` describes the macros and
`static/page.css` the classes. A page runs no inline script but ours: name a file beside the template in
`scripts=["mine.js"]` to add one, and attach handlers from there.
"""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from feira.web.language import LANGUAGES, Language, get_language, match_language

if TYPE_CHECKING:
    from starlette.requests import Request
    from starlette.responses import HTMLResponse

_HERE = Path(__file__).parent
LANGUAGE_COOKIE = "feira-language"


def render_file(
    template: str, language: str = "en", /, *, scripts: Sequence[str] = (), charts: bool = True, **values: Any
) -> str:
    """One self-contained document. `charts=False` leaves out the chart library, about 5 MB."""
    page = _render(template, get_language(language), scripts, served=False, charts=charts, **values)
    if not charts:
        return page
    # Spliced in afterwards: five megabytes need not pass through the template engine.
    before, _, after = page.rpartition("<!--plotly-->")
    return f"{before}<script>{plotly_source()}</script>{after}"


def render_page(
    request: "Request",
    template: str,
    /,
    *,
    status_code: int = 200,
    scripts: Sequence[str] = (),
    charts: bool = True,
    **values: Any,
) -> "HTMLResponse":
    """A page of the app, in the visitor's language, with the navigation that the visitor may use."""
    from starlette.responses import HTMLResponse

    page = _render(
        template,
        language_of(request),
        scripts,
        served=True,
        charts=charts,
        request=request,
        visitor=getattr(request.state, "visitor", None),
        navigation=getattr(request.app.state, "navigation", {}),
        languages=LANGUAGES,
        **values,
    )
    return HTMLResponse(page, status_code)


def render_fragment(template: str, lang: Language, /, **values: Any) -> str:
    """A template that is not a whole page."""
    return _environment(lang.code).get_template(template).render(**values)


def language_of(request: "Request") -> Language:
    """By `?language=`, else by the visitor's last choice, else by the browser's setting."""
    wishes = (
        request.query_params.get("language", ""),
        request.cookies.get(LANGUAGE_COOKIE, ""),
        request.headers.get("accept-language", ""),
    )
    return get_language(match_language(",".join(wishes)) or "en")


@cache
def plotly_source() -> str:
    """plotly.js from the installed plotly package, whose slow Python side is never imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'plotly'", name="plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def _render(template: str, lang: Language, scripts: Sequence[str], **values: Any) -> str:
    sources = [_static("page.js"), *map(_script, scripts)]
    allowed = [_digest(source) for source in sources]
    if values["served"]:
        allowed.append("'self'")
    elif values["charts"]:
        allowed.append(_digest(plotly_source()))
    # A second line of defence behind escaping: no other script runs, and nothing leaves the page.
    policy = (
        f"default-src 'none'; script-src {' '.join(allowed)}; style-src 'unsafe-inline'; "
        "img-src 'self' data: blob:; connect-src 'self'; form-action 'self'; base-uri 'none'"
    )
    return (
        _environment(lang.code)
        .get_template(template)
        .render(policy=policy, style=Markup(_static("page.css")), scripts=map(Markup, sources), **values)
    )


@cache
def _environment(code: str) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_template_folders()),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    lang = get_language(code)
    environment.globals.update(lang=lang, _=lang.text, chart_locale=_chart_locale(lang))
    return environment


def _chart_locale(lang: Language) -> dict[str, Any]:
    """How plotly is to write numbers and dates."""
    months, days = lang.locale.months["format"], lang.locale.days["format"]
    symbols = lang.locale.number_symbols["latn"]
    day_month = lang.day_month_format
    return {
        "decimal": symbols["decimal"],
        "thousands": symbols["group"],
        "months": [months["wide"][month] for month in range(1, 13)],
        "shortMonths": [months["abbreviated"][month] for month in range(1, 13)],
        "days": [days["wide"][day % 7] for day in range(6, 13)],
        "shortDays": [days["abbreviated"][day % 7] for day in range(6, 13)],
        "dayMonth": day_month,
        "dayMonthYear": f"{day_month}, %Y" if lang.code == "en" else f"{day_month} %Y",
    }


@cache
def _template_folders() -> list[Path]:
    return sorted(_HERE.parent.rglob("templates"))


@cache
def _script(name: str) -> str:
    (path,) = (folder / name for folder in _template_folders() if (folder / name).exists())
    return path.read_text(encoding="utf-8")


@cache
def _static(name: str) -> str:
    return (_HERE / "static" / name).read_text(encoding="utf-8")


@cache
def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
