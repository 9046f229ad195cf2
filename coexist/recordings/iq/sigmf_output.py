"""Write the metadata of a cleaned recording: the input's own, and an annotation for each pulse."""

import heapq
import json
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import sigmf

from coexist.recordings.iq.sigmf_input import START
from coexist.recordings.iq.source import Source
from coexist.support.software import __version__

#: Rises when a field that coexist writes, in any of the outputs, changes its name or meaning.
FORMAT_VERSION = 1
STAMP = {"coexist:format_version": FORMAT_VERSION, "coexist:version": __version__}
# These say how the input's bytes were laid out, or identify its files, and the output is not those.
_DROPPED = {"core:dataset", "core:trailing_bytes", "core:metadata_only", "core:header_bytes"}
_DROPPED |= {"core:data_doi", "core:meta_doi"}
#: The field with the name of the file that was cleaned.
INPUT = "coexist:input"


def write(
    file: IO[bytes], source: Source, pulses: np.ndarray, sha512: str, channel_offset: float = 0.0
) -> None:
    """Write the JSON, one annotation at a time, since there may be a million."""
    info, *captures = (
        {key: value for key, value in part.items() if key not in _DROPPED}
        for part in (source.metadata["global"], *source.metadata["captures"])
    )
    info |= {
        "core:datatype": "cf32_le",
        "core:sample_rate": source.rate,
        "core:version": sigmf.__specification__,
        "core:sha512": sha512,
        "core:extensions": _extensions(source.metadata),
        **STAMP,
        INPUT: source.files[-1].name,
        "coexist:channel_offset": channel_offset,
    }
    head = json.dumps({"global": info, "captures": captures}, indent=2).removesuffix("\n}")
    file.write(f'{head},\n  "annotations": ['.encode())
    both = source.metadata["annotations"], _annotations(source, pulses)
    for index, annotation in enumerate(heapq.merge(*both, key=lambda item: item[START])):
        file.write(f"{',' if index else ''}\n    {json.dumps(annotation)}".encode())
    file.write(b"\n  ]\n}\n")


def _extensions(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """Declare ours, and any that the input uses without saying so, which the validator faults."""
    declared = {item["name"]: item for item in metadata["global"].get("core:extensions", [])}
    parts = (metadata["global"], *metadata["captures"], *metadata["annotations"])
    used = {key.split(":")[0] for part in parts for key in part if ":" in key}
    for name in sorted(used - {"core", *declared}):
        declared[name] = {"name": name, "version": "unknown", "optional": True}
    declared["coexist"] = {"name": "coexist", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
    return list(declared.values())


def _annotations(source: Source, pulses: np.ndarray) -> Iterator[dict[str, Any]]:
    for pulse in pulses:
        first, length, frequency, sweep, power_db, radar, *more = pulse.item()
        left_db = more[0] if more else math.nan
        start, stop = max(first, 0), min(first + length, source.length)
        centre, edge = source.capture(start).get("core:frequency", 0), source.rate / 2
        half = abs(sweep) / 2 + source.rate / length  # the sweep, and a plain pulse's main lobe
        lower, upper = (min(max(frequency + side, -edge), edge) for side in (-half, half))
        yield {
            START: source.first_index + start,
            "core:sample_count": stop - start,
            "core:freq_lower_edge": round(centre + lower),
            "core:freq_upper_edge": round(centre + upper),
            "core:label": f"radar {radar + 1}",
            "core:generator": "coexist",
            "coexist:frequency": round(frequency),
            "coexist:sweep": round(sweep),
            "coexist:power_db": round(power_db, 1) if math.isfinite(power_db) else None,
            "coexist:left_db": round(left_db, 1) if math.isfinite(left_db) else None,
        }
