"""The tables of central's store. Any change to them needs a new `SCHEMA_VERSION` and a step in `migration`.

Columns whose names end in `_s` or `_ms` are times, in seconds or milliseconds since the epoch.
"""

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

SCHEMA_VERSION = 3

metadata = MetaData()
_Serial = BigInteger().with_variant(Integer, "sqlite")  # SQLite auto-increments only an INTEGER key

schema_version = Table("schema_version", metadata, Column("version", Integer, nullable=False))

# The public keys that central trusts, or once trusted, for each gateway's signatures.
keys = Table(
    "gateway_keys",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("public_key", Text, primary_key=True),
    Column("how", Text, nullable=False),  # enrolled, pinned or accepted
    Column("since_s", Double, nullable=False),
    Column("revoked_s", Double),
)

# How much of each journal is stored. `central.collecting.chain.JournalState` explains the columns.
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
    # These come from the journal's first record, and are null until that has arrived.
    Column("began_ms", BigInteger),
    Column("follows_id", Text),
    Column("follows_seq", BigInteger),
    UniqueConstraint("gateway", "id"),
)

# Records with a valid signature. `payload` holds the signed bytes; the index columns are derived from it.
records = Table(
    "records",
    metadata,
    Column("journal", Integer, ForeignKey(journals.c.number), primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("time_ms", BigInteger),  # null: the content is unusable, and is kept only to complete the chain
    Column("event", Text),
    Column("hash", Text, nullable=False),
    Column("prev", Text),  # the hash of the previous record
    Column("raw", Text),  # the hash of the raw block
    Column("received_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
    Index("records_by_kind", "journal", "kind", "seq"),
    Index("records_by_time", "journal", "kind", "time_ms"),
    Index("records_by_event", "journal", "event", "seq"),
)

# The raw blocks: the compressed samples behind each hourly record.
blocks = Table(
    "blocks",
    metadata,
    Column("journal", Integer, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("data", LargeBinary),  # null: the gateway no longer has it
)

# Journals that a message has named, but of which no record has been verified yet. Nothing here is trusted.
sightings = Table(
    "sightings",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, index=True),
    Column("journal", Text, nullable=False),
    Column("public_key", Text),  # the key that the journal's first record offers
    Column("owner", Text),  # the gateway that its records name, if that differs from `gateway`
    Column("seen_s", Double, nullable=False),
)

# Each gateway's latest message on the `status` topic, which is unsigned.
statuses = Table(
    "statuses",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, unique=True),
    Column("seen_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

# Each gateway's latest message on the `live` topic, which is unsigned.
live = Table(
    "live",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("seen_s", Double, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

# The quarantine for rejected messages. `central.collecting.quarantine` limits its size.
rejected = Table(
    "rejected",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("gateway", Text, nullable=False, index=True),
    Column("digest", Text, nullable=False, unique=True),  # the SHA-256 of topic and payload
    Column("topic", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("size_bytes", BigInteger, nullable=False),
    Column("seen_s", Double, nullable=False),
    Column("head", LargeBinary, nullable=False),  # the beginning of the payload
)

# The import log: one row for each imported file. A withdrawn import keeps its row.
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
    Column("who", Text),  # null for the imports of earlier releases
    Column("withdrawn_by", Text),
)

# The imported values. Each covers [start_s, end_s), and names the import and the file row that it came from.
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

# The imported gauze certificates: the catalyst's supplier, composition and construction in each campaign.
certificates = Table(
    "certificates",
    metadata,
    Column("source", Integer, ForeignKey(imports.c.number), primary_key=True),
    Column("campaign", Text, primary_key=True),
    Column("supplier", Text, nullable=False),
    Column("composition", Text, nullable=False),
    Column("file_row", Integer, nullable=False),
    Column("wire_diameter_um", Double),
    Column("mesh_per_cm", Double),
    Column("gauze_count", Integer),
    Column("form", Text),
)

# The corrections log, with one hash chain for each gateway. The other columns are derived from `payload`.
correction_entries = Table(
    "ledger",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("gateway", Text, nullable=False, index=True),
    Column("hash", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)

# The last entry of each gateway's corrections log. Without it, removing the last entries would go unnoticed.
correction_heads = Table(
    "ledger_heads",
    metadata,
    Column("gateway", Text, primary_key=True),
    Column("number", Integer, nullable=False),
    Column("hash", Text, nullable=False),
)
