"""Figure 2: the harmonic oscillator's whole density, and the same weighted by r²/2."""

import oscillator
from common import draw_densities, parse_arguments, save
from matplotlib.figure import Figure


def main() -> None:
    arguments = parse_arguments(__doc__)
    data = oscillator.compute(arguments.small)
    shown = data.assign(st7=data.st7.where(data.r > 0))  # it diverges at the centre
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    plain, weighted = figure.subplots(1, 2, subplot_kw={"xlim": (0, 4.5), "xlabel": "r / osc"})
    draw_densities(plain, shown)
    draw_densities(weighted, shown * data.r**2 / 2)
    plain.set(ylabel="n(r) / osc", ylim=(-0.02, 1.3))
    weighted.set(ylabel="r² n(r)/2 / osc")
    plain.legend(frameon=False)
    save("figure2", data, figure, arguments.output)


if __name__ == "__main__":
    main()
