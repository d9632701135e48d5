"""The SNR that OTFS and OFDM need with each placing of the bits: python -m experiments.placing."""

import tomllib

import otfs_link as ol
from experiments.common import HERE, STORES, TARGET_FER
from otfs_link.study.statistics.gains import compare

# Two codewords fill the data places, at the transport block's 3 bit/s/Hz.
_CODES = {"OTFS": {"length": 11424, "rate": 0.538}, "OFDM": {"length": 12288, "rate": 0.535}}


def studies() -> dict[str, ol.Study]:
    keys = tomllib.loads((HERE / "placing.toml").read_text("utf-8"))
    found = {"transport": ol.Study(**keys)}
    del keys["transport"]
    keys["sweep"] = {"code.interleaver": ["random", "symbol"]}
    decoder = keys.pop("code")
    for receiver in keys.pop("receiver"):
        code = decoder | _CODES[receiver["name"]]
        found[f"code-{receiver['waveform']}"] = ol.Study(**keys, code=code, receiver=[receiver])
    return found


def main() -> None:
    curves = []
    for name, study in studies().items():
        curves += ol.run(study, STORES / f"placing-{name}", workers=1, progress=False)._stored.by_curve
    described = [points[0].tally.curve for points in curves]
    names = [f"{curve.name}, {key} = {value}" for curve in described for key, value in curve.swept.items()]
    spread = [i for i, name in enumerate(names) if name.endswith("symbol")]
    pairs = [
        (i, j)
        for i in spread
        for j, other in enumerate(described)
        if j not in spread and other.name == described[i].name
    ]
    # The studies share their seed, and so each frame's channel and noise: their curves can be paired too.
    required, gains = compare(curves, "fer", TARGET_FER, axis="ebn0", pairs=pairs)
    for name, need in zip(names, required, strict=True):
        print(name, "needs {snr_db:.2f} dB ({snr_low_db:.2f} to {snr_high_db:.2f})".format(**need))
    for (i, j), gain in zip(pairs, gains, strict=True):
        print(
            names[i],
            "gains {gain_db:+.2f} dB ({gain_low_db:+.2f} to {gain_high_db:+.2f})".format(**gain),
            "over",
            names[j],
        )


if __name__ == "__main__":
    main()
