"""The largest input that is accepted. Each limit is far above real use."""

from scenarios.errors import InputError

MAX_FILE_BYTES = 2 * 10**9
MAX_UNPACKED_BYTES = 10**9
MAX_PACKING = 200
MAX_ARCHIVE_FILES = 20_000
MAX_ROWS = 50_000_000
MAX_COLUMNS = 5_000
MAX_VEHICLES = 5_000_000
MAX_SCENARIOS = 100_000
MAX_PERIODS = 100_000


def check_limit(source: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} are more than the limit of {limit:,}")
