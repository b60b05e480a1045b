"""Project files for the real data in the reference folder."""

QUATRE_MONTAGNES = """
crs = "EPSG:2154"
species_set = "{species_set}"
[[survey]]
year = 2011
tiles = '{data}/als_raw'
trees = '{data}/trees.csv'
[plots]
file = '{data}/plots.csv'
radius = 15
group = "cluster_id"
[trees]
species = "Es"
dbh = "Dia_cm"
height = "Haut_m"
status = "Etat"
live = [1, 2]
[stands]
file = '{data}/polygons/ForestMask.shp'
id = "FID"
default_species = "{default}"
[species]
{species}
"""


def quatre_montagnes(data, species_set="europe", species='"*" = "beech"', default="fir"):
    return QUATRE_MONTAGNES.format(
        data=data, species_set=species_set, species=species, default=default
    )
