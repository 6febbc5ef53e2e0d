"""JEDI's names for the variables that the other systems observe, from IODA's conventions."""

import re

_AIR = "(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIRS|LAND_SFC|MARINE_SFC|METAR|MESONET)"
"""DART's platforms in the atmosphere. Those in the sea have a TEMPERATURE too."""
_TRANSLATIONS = {
    "windEastward": r"u|ua|varno 3|(\w+_)?U_WIND_COMPONENT",
    "windNorthward": r"v|va|varno 4|(\w+_)?V_WIND_COMPONENT",
    "windEastwardAt10M": r"u10|uas|10u|varno 41|\w+_U_10_METER_WIND",
    "windNorthwardAt10M": r"v10|vas|10v|varno 42|\w+_V_10_METER_WIND",
    "windSpeed": "spd|speed|varno 112",
    "windSpeedAt10M": "sfcWind|si10",
    "windDirection": "varno 111",
    "airTemperature": f"t|ta|varno 2|{_AIR}_TEMPERATURE",
    "airTemperatureAt2M": f"t2m|tas|2t|varno 39|{_AIR}_TEMPERATURE_2_METER",
    "virtualTemperature": "tv|varno 56",
    "dewPointTemperature": f"varno 59|{_AIR}_DEWPOINT",
    "dewPointTemperatureAt2M": f"d2m|varno 40|{_AIR}_DEWPOINT_2_METER",
    "specificHumidity": f"q|hus|varno 7|{_AIR}_SPECIFIC_HUMIDITY",
    "specificHumidityAt2M": f"huss|varno 281|{_AIR}_SPECIFIC_HUMIDITY_2_METER",
    "relativeHumidity": f"hur|varno 29|{_AIR}_RELATIVE_HUMIDITY",
    "relativeHumidityAt2M": "hurs|varno 58",
    "stationPressure": f"ps|varno 107|{_AIR}_SURFACE_PRESSURE|(LAND|MARINE)_SFC_PRESSURE",
    "pressureReducedToMeanSeaLevel": "psl|msl|varno 108",
    "altimeterSetting": rf"{_AIR}(_SURFACE)?_ALTIMETER",
    "seaSurfaceTemperature": "sst|tos",
    "totalPrecipitation": "pr|tp",
    "potentialTemperature": "theta|air_potential_temperature",
    "salinity": r"varno 224|\w+_SALINITY",
    "waterTemperature": "(ARGO|FLOAT|CTD|XBT|MOORING|GLIDER|DRIFTER|BOTTLE)_TEMPERATURE",
    "waterZonalVelocity": r"(\w+_)?U_CURRENT_COMPONENT",
    "waterMeridionalVelocity": r"(\w+_)?V_CURRENT_COMPONENT",
}
"""Patterns for GSI's class, ODB's number, DART's type, and the names in CMIP and ERA5 files."""
EARLIER = {
    "eastward_wind": "windEastward",
    "northward_wind": "windNorthward",
    "wind_speed": "windSpeed",
    "air_temperature": "airTemperature",
    "virtual_temperature": "virtualTemperature",
    "specific_humidity": "specificHumidity",
    "relative_humidity": "relativeHumidity",
    "surface_pressure": "stationPressure",
    "sea_surface_temperature": "seaSurfaceTemperature",
    "sea_water_temperature": "waterTemperature",
    "sea_water_salinity": "salinity",
}
"""JEDI's own names before those conventions."""
_OTHERS = {
    "absoluteDynamicTopography",
    "atmosphericRefractivity",
    "bendingAngle",
    "brightnessTemperature",
    "ozoneLayer",
    "ozoneProfile",
    "ozoneTotal",
    "radialVelocity",
    "reflectivity",
    "seaIceFraction",
    "seaSurfaceSalinity",
    "surfacePressure",
    "virtualTemperatureAt2M",
    "waterPotentialTemperature",
    "waterSurfaceMeridionalVelocity",
    "waterSurfaceZonalVelocity",
}


def jedi_name(variable: str) -> str | None:
    if variable in _TRANSLATIONS or variable in _OTHERS:
        return variable
    matches = (name for name, pattern in _TRANSLATIONS.items() if re.fullmatch(pattern, variable))
    return next(matches, EARLIER.get(variable))
