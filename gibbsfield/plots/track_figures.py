"""The figure and the animation that `track` draws for `--plot`."""

from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.grid import Grid, Raster
from gibbsfield.plots.figures import Figure, panels, save
from gibbsfield.plots.maps import error_map, value_map
from gibbsfield.plots.quantities import Look
from mrf.typing import Floats

ANIMATION_SUFFIXES = (".gif", ".webp")
_STILLS, _MOST_FRAMES, _MOST_PIXELS = 4, 120, 400  # they bound the memory
_MILLISECONDS = 300


class TrackPicture:
    """Keeps the frames that will be drawn, of `len(titles)` that may come in any order."""

    def __init__(self, path: Path, grid: Grid, titles: list[str], look: Look) -> None:
        self._path, self._titles, self._look = path, titles, look
        self._moves = path.suffix.lower() in ANIMATION_SUFFIXES
        count = _MOST_FRAMES if self._moves else _STILLS
        self.shown = sorted(
            set(np.linspace(0, len(titles) - 1, count).round().astype(int).tolist())
        )
        self._window = tuple(slice(None, None, -(-side // _MOST_PIXELS)) for side in grid.shape)
        self._grid = grid.window(*self._window) if grid.on_map else None
        self._frames: dict[int, Any] = {}

    def add(self, number: int, observed: Floats, mean: Floats, std: Floats) -> None:
        self._frames[number] = np.array(
            [v[self._window] for v in (observed, mean, std)], np.float32
        )

    def _draw(self, axes: list[Any], number: int, scales: Any) -> None:
        (limits, cmap), errors = scales
        seen, mean, std = (Raster(values, self._grid) for values in self._frames[number])
        shared = {
            "label": self._look.label,
            "limits": limits,
            "cmap": cmap,
            "shade": self._look.shade,
        }
        value_map(seen, ax=axes[0], title=f"observed, {self._titles[number]}", **shared)
        value_map(mean, ax=axes[1], title="mean", **shared)
        error_map(std, ax=axes[2], title="error", label=self._look.std_label, limits=errors)

    def _scales(self, numbers: list[int]) -> Any:
        means, stds = (np.array([self._frames[n][part] for n in numbers]) for part in (1, 2))
        return self._look.scale(means), (0.0, float(np.nanmax(stds)))

    def figure(self) -> Figure:
        """Up to four frames, each on its own scale: what was seen, the mean and the error."""
        figure, axes = panels(3, len(self.shown), (4.0, 3.0))
        for column, number in enumerate(self.shown):
            self._draw(axes[column :: len(self.shown)], number, self._scales([number]))
        return figure

    def save(self) -> None:
        """Write the figure, or the animation with one scale for all its frames."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        if not self._moves:
            save(self.figure(), self._path)
            return
        (figure, axes), scales, pictures = panels(1, 3, (4.4, 3.6)), self._scales(self.shown), []
        figure.set_dpi(80)
        canvas: Any = FigureCanvasAgg(figure)
        for number in self.shown:
            for ax in axes:
                ax.clear()
            self._draw(axes, number, scales)
            canvas.draw()
            figure.set_layout_engine("none")  # or the panels would shift with their titles
            pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        pictures[0].save(
            self._path, save_all=True, append_images=pictures[1:], duration=_MILLISECONDS, loop=0
        )
