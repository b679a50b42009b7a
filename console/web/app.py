"""The application: the page, the API, and what stands around every request."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel
from sqlalchemy import exc
from starlette.middleware.gzip import GZipMiddleware

from regimewatch.agents.store.database import Database
from regimewatch.console.web import assets
from regimewatch.console.web.access import SIGN_IN, Access
from regimewatch.console.web.answers import Problem
from regimewatch.console.web.api import routes
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import InputError, NotFoundError, RegimewatchError, UsageError

_VIEWS = (
    "/",
    "/incidents",
    "/incidents/{incident_id}",
    "/fleet",
    "/alerts",
    "/alerts/{alert_id}",
    "/timeline",
    "/regime",
    "/shapelets",
)
_HEADERS = {
    "Content-Security-Policy": assets.policy("'self'", "'self'") + "; connect-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_STATUS = {NotFoundError: 404, UsageError: 400, InputError: 400}

Next = Callable[[Request], Awaitable[Response]]


class Credentials(BaseModel):
    token: str


def _problem(status: int, cause: str) -> Response:
    extra = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}.get(status)
    return JSONResponse({"detail": cause.encode(errors="replace").decode()}, status, extra)


def create_app(config: Config, database: Database, token: str | None = None) -> FastAPI:
    app = FastAPI(title="Regimewatch", version=version("regimewatch"), docs_url=None, redoc_url=None)
    access = Access(token)
    bearer = HTTPBearer(auto_error=False, description="Needed if the server has a token.")  # for the OpenAPI document
    app.include_router(routes(config, database), dependencies=[Depends(bearer)])
    app.add_middleware(GZipMiddleware, compresslevel=1)

    async def answer(request: Request, proceed: Next) -> Response:
        if refusal := access.refusal(request):
            return _problem(*refusal)
        try:
            with database.reporting():
                return await proceed(request)
        except RegimewatchError as error:
            return _problem(_STATUS.get(type(error), 503), str(error))
        except exc.TimeoutError:
            return _problem(503, "Every connection to Postgres is busy. Try again.")

    @app.middleware("http")
    async def guard(request: Request, proceed: Next) -> Response:
        response = await answer(request, proceed)
        response.headers.update(_HEADERS)
        response.headers["Cache-Control"] = "no-store" if request.scope["path"].startswith("/api/") else "no-cache"
        return response

    @app.exception_handler(RequestValidationError)
    def explain(_: Request, error: RequestValidationError) -> Response:
        # Not the default answer, which repeats the input, and so could repeat a token.
        causes = (f"{'.'.join(map(str, each['loc'][1:])) or 'body'}: {each['msg']}." for each in error.errors())
        return _problem(422, " ".join(causes).replace("Value error, ", ""))

    @app.post(SIGN_IN, status_code=204, responses={"4XX": {"model": Problem}})
    def sign_in(body: Credentials, request: Request, response: Response) -> None:
        """Gives a browser a cookie in exchange for the token."""
        if not access.accepts(body.token.strip()):
            raise HTTPException(401, "That is not the token.")
        secure = request.headers.get("origin", "").startswith("https:")  # also behind a proxy that ends TLS
        response.set_cookie(access.cookie_name, access.cookie_value, httponly=True, samesite="lax", secure=secure)

    shell = assets.page(
        '<link rel="stylesheet" href="/static/style.css">', '<script type="module" src="/static/main.js"></script>'
    )
    for view in _VIEWS:
        app.add_route(view, lambda _: HTMLResponse(shell), include_in_schema=False)
    library = assets.chart_library()
    cached = StaticFiles(directory=assets.STATIC)

    @app.get("/plotly.js", include_in_schema=False)
    def plotly(request: Request) -> Response:
        return cached.file_response(library, library.stat(), request.scope)

    app.mount("/static", cached)
    return app
