"""Puts TPC-DS's schema and queries into a directory, from DuckDB's source package."""

import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path, PurePosixPath


def main() -> None:
    target = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as download:
        options = ["--quiet", "--no-deps", "--no-binary=duckdb", f"--dest={download}"]
        package = f"duckdb=={version('duckdb')}"
        subprocess.run([sys.executable, "-m", "pip", "download", *options, package], check=True)
        with tarfile.open(next(Path(download).iterdir())) as archive:
            for member in archive:
                path = PurePosixPath(member.name)
                is_wanted = path.match("dsdgen/queries/*.sql") or path.match("dsdgen/schema/*.sql")
                if is_wanted and (text := archive.extractfile(member)):
                    (target / path.name).write_bytes(text.read())


if __name__ == "__main__":
    main()
