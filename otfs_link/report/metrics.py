"""What can be plotted against what. Each name has a column of the results, and the label of its axis.

The command line imports this file, so it imports nothing itself.
"""

METRICS = {
    "fer": ("fer", "Frame error rate"),
    "ber": ("ber", "Bit error rate"),
    "first_fer": ("first_fer", "Error rate of the first transmission"),
    "iterations": ("mean_iterations", "Mean iterations"),
    "throughput": ("throughput", "Throughput (bit/s/Hz)"),
    "throughput_bps_hz": ("throughput_bps_hz", "Throughput (bit/s/Hz)"),
    "channel_nmse_db": ("channel_nmse_db", "Channel estimate's NMSE (dB)"),
    "nmse": ("channel_nmse_db", "Channel estimate's NMSE (dB)"),
}
RATES = ("fer", "ber", "first_fer")
SPECTRUM = "spectrum"  # The amplifier's output is drawn against frequency, not against an SNR.
AXES = {
    "esn0": ("snr_db", "$E_s/N_0$"),
    "ebn0": ("ebn0_db", "$E_b/N_0$"),
    "saturation": ("saturation_snr_db", "Saturation SNR"),
}
AXIS_NAMES = {"esn0": "Es/N0", "ebn0": "Eb/N0", "saturation": "Saturation SNR"}
