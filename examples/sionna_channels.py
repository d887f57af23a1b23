"""Evaluate policies on 3GPP TR 38.901 urban macro channels. Needs `pip install sionna-no-rt`."""

import tempfile
from pathlib import Path

import numpy as np
import sionna.phy
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import PanelArray, UMa
from sionna.sys import gen_tr38901_multicell_topology

import nashgym

DROPS, CARRIERS, CARRIER_HZ, SPACING_HZ = 20, 4, 3.5e9, 1.25e6
sionna.phy.config.seed = 0


def one_antenna(pattern: str) -> PanelArray:
    return PanelArray(1, 1, "single", "V", pattern, CARRIER_HZ)


# Seven sites of three sectors. User n stands in sector n, so the channels form a square game.
model = UMa(CARRIER_HZ, "low", one_antenna("omni"), one_antenna("38.901"), "downlink")
model.set_topology(*gen_tr38901_multicell_topology("uma", DROPS, 1, CARRIER_HZ, num_rings=1))
paths, delays = model(num_time_samples=1, sampling_frequency=1.0)
h = cir_to_ofdm_channel(subcarrier_frequencies(CARRIERS, SPACING_HZ), paths, delays)

# Sionna's axes are drop, rx, rx antenna, tx, tx antenna, time and carrier.
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "uma.npy")
    np.save(file, h[:, :, 0, :, 0, 0].numpy(force=True))
    channels = nashgym.load_channels(file, axes="sample,rx,tx,carrier", kind="complex")

noise_dbm = -174 + 10 * np.log10(SPACING_HZ) + 9  # thermal noise, and a noise figure of 9 dB
scenario = channels.scenario(noise_dbm=noise_dbm, budget_dbm=43, test_fraction=0, name="38.901 UMa")
policies = ["uniform", "best-response", "pricing", "wmmse"]
print(nashgym.evaluate(policies, scenario, episodes=DROPS, baselines=["wmmse"]))
