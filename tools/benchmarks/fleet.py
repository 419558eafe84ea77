"""Building a fleet on one core and on two: python -m benchmarks.fleet HISTORY --timezone ZONE [build's other flags]"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def main() -> None:
    spans, built = [], []
    for jobs in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "kerbcast", "build", *sys.argv[1:], "-o", folder, "--jobs", str(jobs)]
            started = time.perf_counter()
            done = subprocess.run(command, capture_output=True, text=True)
            spans.append(time.perf_counter() - started)
            if done.returncode:
                sys.exit(done.stderr)
            built.append({path.name: path.read_bytes() for path in Path(folder).glob("*.kcb")})
        print(f"--jobs {jobs}: {len(built[-1])} series in {spans[-1]:.1f} s")
    size_mb = sum(map(len, built[0].values())) / 1e6
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000
    print(f"{spans[0] / spans[1]:.2f} times as fast, with {'the same' if built[0] == built[1] else 'DIFFERENT'} bytes")
    print(f"{size_mb:.1f} MB of bundles; the largest process held {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
