"""Interpolation that follows a guide image (Facciolo and Caselles, 2009), stage by stage."""

from mrf.edges.guided import GuidedSurface, interpolate
from mrf.geodesic.guided_membrane import guide_field
from mrf.geodesic.metric import Metric
from mrf.geodesic.neighbourhoods import Neighbourhoods, blend, distances, nearest_samples
from mrf.geodesic.planes import Planes, fit_planes, ransac_planes
from mrf.geodesic.regions import Regions, detect_segments, merge_regions

__all__ = [
    "GuidedSurface",
    "Metric",
    "Neighbourhoods",
    "Planes",
    "Regions",
    "blend",
    "detect_segments",
    "distances",
    "fit_planes",
    "guide_field",
    "interpolate",
    "merge_regions",
    "nearest_samples",
    "ransac_planes",
]
