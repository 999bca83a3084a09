"""The tables of central's store. Any change to them needs a new version, and a step from the old one."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

SCHEMA_VERSION = 2

metadata = MetaData()
_Serial = BigInteger().with_variant(Integer, "sqlite")  # SQLite numbers only an INTEGER key

schema_version = Table("schema_version", metadata, Column("version", Integer, nullable=False))

keys = Table(
    "gateway_keys",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("public_key", Text, primary_key=True),
    Column("how", Text, nullable=False),  # enrolled, pinned or accepted
    Column("since_s", Double, nullable=False),
    Column("revoked_s", Double),
)

journals = Table(
    "journals",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("gateway", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("public_key", Text, nullable=False),
    Column("have", BigInteger, nullable=False),
    Column("raw_have", BigInteger, nullable=False),
    Column("last_seq", BigInteger, nullable=False),
    Column("last_hash", Text),
    # From its first record, once that is here.
    Column("began_ms", BigInteger),
    Column("follows_id", Text),
    Column("follows_seq", BigInteger),
    UniqueConstraint("gateway", "id"),
)

# Only records with a good signature. `payload` is the evidence; the other columns are taken from it.
records = Table(
    "records",
    metadata,
    Column("journal", Integer, ForeignKey(journals.c.number), primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("time_ms", BigInteger),  # null: it keeps the chain whole, but its content makes no sense
    Column("event", Text),
    Column("hash", Text, nullable=False),
    Column("prev", Text),
    Column("raw", Text),
    Column("received_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
    Index("records_by_kind", "journal", "kind", "seq"),
    Index("records_by_time", "journal", "kind", "time_ms"),
    Index("records_by_event", "journal", "event", "seq"),
)

blocks = Table(
    "blocks",
    metadata,
    Column("journal", Integer, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("data", LargeBinary),  # null: the gateway no longer has it
)

# Journals heard of, of which no record could be verified yet. Nothing here is believed.
sightings = Table(
    "sightings",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, index=True),
    Column("journal", Text, nullable=False),
    Column("public_key", Text),  # the one that its first record offers
    Column("owner", Text),  # where its records name another gateway
    Column("seen_s", Double, nullable=False),
)

statuses = Table(
    "statuses",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, unique=True),
    Column("seen_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

# The latest message of the `live` topic, which is unsigned.
live = Table(
    "live",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("seen_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

rejected = Table(
    "rejected",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, index=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("topic", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("size_bytes", BigInteger, nullable=False),
    Column("seen_s", Double, nullable=False),
    Column("head", LargeBinary, nullable=False),
)

imports = Table(
    "imports",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("gateway", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("file", Text, nullable=False),
    Column("sha256", Text, nullable=False),
    Column("imported_s", Double, nullable=False),
    Column("withdrawn_s", Double),
    Column("system", Text),  # the measuring system that its values come from, where one was named
)

imported_values = Table(
    "imported_values",
    metadata,
    Column("source", Integer, ForeignKey(imports.c.number), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("start_s", BigInteger, primary_key=True),
    Column("end_s", BigInteger, nullable=False),
    Column("value", Double, nullable=False),
    Column("basis", Text),
    Column("file_row", Integer, nullable=False),
)

certificates = Table(
    "certificates",
    metadata,
    Column("source", Integer, ForeignKey(imports.c.number), primary_key=True),
    Column("campaign", Text, primary_key=True),
    Column("supplier", Text, nullable=False),
    Column("composition", Text, nullable=False),
    Column("file_row", Integer, nullable=False),
)

# One hash chain for each gateway. `payload` is the evidence; the other columns are taken from it.
ledger = Table(
    "ledger",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("gateway", Text, nullable=False, index=True),
    Column("hash", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

# Where each chain ends, or its last entries could be dropped unseen.
ledger_heads = Table(
    "ledger_heads",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("number", Integer, nullable=False),
    Column("hash", Text, nullable=False),
)
