"""Speed, memory and scaling, as ratios within one run: `python -m benchmarks.speed`."""
