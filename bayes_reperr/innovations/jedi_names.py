"""JEDI's names for the variables that the other systems observe, from IODA's conventions."""

import re

_AIR = "(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIRS|LAND_SFC|MARINE_SFC|METAR|MESONET)"
"""DART's platforms in the atmosphere. Those in the sea have a TEMPERATURE too."""
_TRANSLATIONS = {
    "windEastward": r"u|varno 3|(\w+_)?U_WIND_COMPONENT",
    "windNorthward": r"v|varno 4|(\w+_)?V_WIND_COMPONENT",
    "windEastwardAt10M": r"u10|varno 41|\w+_U_10_METER_WIND",
    "windNorthwardAt10M": r"v10|varno 42|\w+_V_10_METER_WIND",
    "windSpeed": "spd|varno 112",
    "windDirection": "varno 111",
    "airTemperature": f"t|varno 2|{_AIR}_TEMPERATURE",
    "airTemperatureAt2M": f"t2m|varno 39|{_AIR}_TEMPERATURE_2_METER",
    "virtualTemperature": "tv|varno 56",
    "dewPointTemperature": f"varno 59|{_AIR}_DEWPOINT",
    "dewPointTemperatureAt2M": f"varno 40|{_AIR}_DEWPOINT_2_METER",
    "specificHumidity": f"q|varno 7|{_AIR}_SPECIFIC_HUMIDITY",
    "specificHumidityAt2M": f"varno 281|{_AIR}_SPECIFIC_HUMIDITY_2_METER",
    "relativeHumidity": f"varno 29|{_AIR}_RELATIVE_HUMIDITY",
    "relativeHumidityAt2M": "varno 58",
    "stationPressure": f"ps|varno 107|{_AIR}_SURFACE_PRESSURE|(LAND|MARINE)_SFC_PRESSURE",
    "pressureReducedToMeanSeaLevel": "varno 108",
    "altimeterSetting": rf"{_AIR}(_SURFACE)?_ALTIMETER",
    "seaSurfaceTemperature": "sst",
    "salinity": r"varno 224|\w+_SALINITY",
    "waterTemperature": "(ARGO|FLOAT|CTD|XBT|MOORING|GLIDER|DRIFTER|BOTTLE)_TEMPERATURE",
    "waterZonalVelocity": r"(\w+_)?U_CURRENT_COMPONENT",
    "waterMeridionalVelocity": r"(\w+_)?V_CURRENT_COMPONENT",
}
"""Patterns for GSI's class, ODB's number and DART's type."""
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
    "potentialTemperature",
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
