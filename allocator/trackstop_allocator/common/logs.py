"""Logging for every command: to standard error, as JSON unless that is a terminal."""

import logging
import os
import sys

import structlog


def configure_logging() -> None:
    """TRACKSTOP_LOG_LEVEL sets the level; the default is info."""
    # The Cluster client would print its failures as plain text. They reach the log as our own errors.
    logging.getLogger("redis").addHandler(logging.NullHandler())
    name = os.environ.get("TRACKSTOP_LOG_LEVEL", "info").upper()
    rendering: list[structlog.typing.Processor] = (
        # Rich tracebacks print local variables, which may hold secrets.
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping().get(name, logging.INFO)
        ),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
