"""From a 1954 DEM, a drone survey and glacier outlines to a map of elevation change.

python examples/glacier_change.py IGM_1954.tif LasTermas_2024.tif glaciers.shp output-folder
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import registration as reg
from registration.io.masks import read_mask


def main(old_path: str, new_path: str, outlines: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    old, new = reg.read(old_path), reg.read(new_path)
    result = reg.align(old, new, unstable=outlines, report=folder / "report.json")
    result.raise_if_rejected()
    print(f"Stable ground: NMAD {result.before.nmad:.1f} m before, {result.after.nmad:.1f} m after")

    # On the old DEM's cells, the two can simply be subtracted.
    before = reg.apply(np.eye(4), new, grid=old).heights - old.heights
    after = reg.apply(result, new, grid=old).heights - old.heights
    reg.write(reg.Raster.from_array(after, old.grid, old.crs), folder / "change.tif")

    centres = old.grid.centres()
    ice = read_mask(outlines).contains(centres, old.crs).reshape(old.grid.shape)
    print(f"Glaciers: mean change {np.nanmean(after[ice]):+.1f} m")

    x, y = centres.T.reshape(2, *old.grid.shape) / 1000
    seen = np.isfinite(after)
    figure, panels = plt.subplots(1, 2, figsize=(11, 5.4), sharey=True, layout="constrained")
    for panel, change, title in zip(panels, (before, after), ("As given", "Aligned"), strict=True):
        image = panel.pcolormesh(x, y, change, cmap="RdBu", vmin=-50, vmax=50)
        panel.contour(x, y, ice, [0.5], colors="black", linewidths=0.8)
        panel.set(title=title, xlabel="Easting (km)", aspect="equal", facecolor="0.85")
        panel.set(xlim=(x[seen].min(), x[seen].max()), ylim=(y[seen].min(), y[seen].max()))
    panels[0].set_ylabel("Northing (km)")
    figure.colorbar(image, ax=panels, label="Elevation change (m)", extend="both", shrink=0.8)
    figure.savefig(folder / "change.png", dpi=110)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:4], Path(sys.argv[4]))
    except reg.RegistrationError as error:
        sys.exit(str(error))
