"""What a CARMA process is: its model, state space, spectra, drivers and simulation."""
