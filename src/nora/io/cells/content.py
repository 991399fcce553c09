"""What the writers of cells share."""

import json

from nora.core.cells import CellRecord
from nora.io.provenance import encode_provenance


def provenance_text(record: CellRecord) -> str:
    """Return the provenance as JSON. Saved again, cells keep the version that found them."""
    provenance = json.loads(encode_provenance(record.provenance))
    if "nora_version" in record.provenance:
        provenance["nora_version"] = record.provenance["nora_version"]
    return json.dumps(provenance)
