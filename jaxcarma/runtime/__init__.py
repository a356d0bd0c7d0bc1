"""How JAX code is differentiated, compiled and run. Nothing here knows of CARMA."""
