import json


def geometry(kind, coordinates, **members):
    return {"type": kind, "coordinates": coordinates, **members}


def collection(*geometries):
    features = [{"type": "Feature", "properties": None, "geometry": g} for g in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features})
