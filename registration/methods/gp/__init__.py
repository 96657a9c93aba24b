"""Registration with Gaussian processes (Wiens, Kleiber, Nychka and Barnhart 2021)."""
