"""Hainaut and Moraux (2018): the switching self-exciting jump diffusion, on the S&P 500 of 2000-2016."""

from experiments.studies.hainaut_moraux.estimates import data, estimates, states
from experiments.studies.hainaut_moraux.intensity import intensity
from experiments.studies.hainaut_moraux.simulated import noise, recovery
from experiments.studies.hainaut_moraux.smiles import smiles

TITLE = "Hainaut and Moraux (2018): a switching self-exciting jump diffusion"
PARTS = {
    "noise": noise,
    "data": data,
    "estimates": estimates,
    "states": states,
    "intensity": intensity,
    "recovery": recovery,
    "smiles": smiles,
}
