"""The dashboard's pages and API. No route takes a member's name from a member: the token alone says who."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST

from feira.dashboard import figures
from feira.dashboard.bills import bills_router
from feira.dashboard.metrics import exposition
from feira.dashboard.reasons import explain, recall
from feira.dashboard.schema import MarketView, MemberView
from feira.dashboard.views import Views
from feira.web.gate import member_of
from feira.web.page import language_of, render_page


def dashboard_router(views: Views, *, refresh_seconds: float, generated: bool) -> APIRouter:
    router = APIRouter()
    router.include_router(bills_router(views.history.ledger))

    def live_page(request: Request, template: str, **values: object) -> Response:
        shared = {"figures": figures, "refresh_seconds": refresh_seconds, "generated": generated}
        return render_page(
            request, template, status_code=200, scripts=["live.js"], charts=True, **shared, **values
        )

    # Async, so that it answers even while every worker thread is busy with a slow page.
    @router.get("/healthz")
    async def health() -> Response:
        """200 while the market runs and can write its ledger, and otherwise 503. It needs no token."""
        well = not views.stalled and not views.status.ledger_error
        return JSONResponse({"status": "ok" if well else "failing"}, 200 if well else 503)

    @router.get("/api/v1/market")
    def market() -> MarketView:
        """All that the operator's page shows."""
        return views.market()

    @router.get("/api/v1/member")
    def member(request: Request) -> MemberView:
        """All that the page of the token's member shows."""
        return views.member(member_of(request))

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(exposition(views.market()), media_type=CONTENT_TYPE_LATEST)

    @router.get("/", include_in_schema=False)
    def operator_page(request: Request) -> Response:
        view = views.market()
        # Whoever needs attention comes first.
        members = sorted(
            view.members,
            key=lambda row: (
                not (row.flags or row.faults or row.must_update),
                row.presence in ("online", "no_node"),
            ),
        )
        return live_page(request, "operator.html", view=view, members=members)

    @router.get("/member", include_in_schema=False)
    def member_page(request: Request) -> Response:
        view = views.member(member_of(request))
        lang = language_of(request)
        return live_page(
            request, "member.html", view=view, reasons=explain(view, lang), peaks=recall(view, lang)
        )

    return router
