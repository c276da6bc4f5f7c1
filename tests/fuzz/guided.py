"""One target under atheris: `python -m tests.fuzz.guided TARGET FOLDER [libFuzzer's options]`.

An input that raises is saved in FOLDER, once for each place that raises, and the run goes on.
"""

import sys
import traceback
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bridge"], enable_loader_override=False):
    import bridge.native._compiled  # noqa: F401 (a module that cannot load must fail here, and not fall back)
    from tests.fuzz.seeds import SEEDS
    from tests.fuzz.targets import TARGETS


def main(name: str, folder: str, *options: str) -> None:
    corpus = Path(folder, "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(SEEDS[name]()):
        (corpus / f"seed-{index}").write_bytes(seed)

    def attempt(data: bytes) -> None:
        try:
            TARGETS[name](data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            path = Path(folder, f"finding-{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}")
            if not path.exists():
                traceback.print_exc()
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)

    atheris.Setup([name, str(corpus), f"-artifact_prefix={folder}/finding-", *options], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
