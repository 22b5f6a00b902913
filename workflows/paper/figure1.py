"""Figure 1: the harmonic oscillator's density where it crosses the classical turning point."""

import oscillator
from common import draw_densities, parse_arguments, save
from matplotlib.figure import Figure


def main() -> None:
    arguments = parse_arguments(__doc__)
    data = oscillator.compute(arguments.small)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.axvline((2 * oscillator.MU) ** 0.5, color="0.85")
    draw_densities(axes, data)
    axes.set(xlim=(2.5, 4), ylim=(-0.005, 0.22), xlabel="r / osc", ylabel="n(r) / osc")
    axes.legend(frameon=False)
    save("figure1", data, figure, arguments.output)


if __name__ == "__main__":
    main()
