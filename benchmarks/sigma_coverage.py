"""How often the true error of the shift lies within two of the reported sigmas.

Each draw deals a real flight strip's pulses to two clouds anew, and misplaces one of them.
"""

import argparse

import cases
import numpy as np

import registration as reg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="for each tile and group")
    draws = parser.parse_args().draws
    for group, deposit in (("unchanged", 0.0), ("35% changed", 1.0)):
        everything = []
        for path in sorted(cases.DATA.glob("ign-strips/*.laz")):
            errors = []
            for draw in range(draws):
                rng = np.random.default_rng(1000 + draw)
                (fixed, _), (truth, _) = cases.split_strip(path, rng)
                truth[:, 2] += cases.change(truth[:, :2], rng, deposit)
                moving = cases.nudge(truth, rng, 1.5)
                result = reg.align(fixed, moving)
                errors.append((result.shift - (truth - moving).mean(axis=0)) / result.sigma.shift)
            spread = np.sqrt(np.mean(np.square(errors), axis=0)).round(2)
            print(f"  {path.stem}: RMS error in sigmas {spread}")
            everything += errors
        within = np.mean(np.abs(everything) <= 2)
        print(f"{group}: {within:.1%} within 2 sigma, over {len(everything)} fits", flush=True)


if __name__ == "__main__":
    main()
