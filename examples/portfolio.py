"""Find the log-optimal portfolio of a simulated market: the mix whose wealth grows fastest.

python examples/portfolio.py --plot portfolio.png
"""

import argparse

import torch

from torch_regnewton import Entropy, RegNewton, Simplex


def simulate_market(periods, assets):
    """Each asset's price at the end of a period over its price at the start."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(periods, assets + 1, generator=generator, dtype=torch.float64)
    volatility = torch.linspace(0.02, 0.25, assets, dtype=torch.float64)
    market, own = noise[:, :1], noise[:, 1:]
    return (0.002 + volatility * (0.3 * market + own) - volatility.square() / 4).exp()


def log_optimal(returns):
    """Maximize the mean of log(returns·x) over x ≥ 0, Σx = 1."""
    # An infeasible start is projected, here to equal shares. The logarithm is safe, because
    # the closure only ever sees points of the simplex.
    shares = returns.new_zeros(returns.shape[1], requires_grad=True)
    optimizer = RegNewton([shares], prox=Simplex(), geometry=Entropy(delta=1 / len(shares)))
    report = optimizer.minimize(lambda: -(returns @ shares).log().mean())
    return shares.detach(), report


def plot(shares, mixes, returns, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(range(len(shares)), shares.tolist())
    left.set(xlabel="asset, by rising volatility", ylabel="share", title="Log-optimal portfolio")
    for name, mix in mixes.items():
        right.plot((returns @ mix).cumprod(0), label=name)
    right.set(yscale="log", xlabel="period", ylabel="wealth", title="Rebalanced, in sample")
    right.legend(frameon=False)
    figure.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="where to save the plot")
    options = parser.parse_args()

    returns = simulate_market(periods=500, assets=50)
    shares, report = log_optimal(returns)
    print(f"{report.step} steps; {shares.count_nonzero()} of {len(shares)} assets are held")
    # By Jensen's inequality no portfolio grows faster by more than this.
    gap = (returns / (returns @ shares)[:, None]).mean(0).max().log()
    print(f"distance from the best growth rate: at most {gap:.0e}")

    single = torch.zeros_like(shares)
    single[returns.log().mean(0).argmax()] = 1
    equal = torch.full_like(shares, 1 / len(shares))
    mixes = {"log-optimal": shares, "best single asset": single, "equal shares": equal}
    for name, mix in mixes.items():
        print(f"{name:>17}: {(returns @ mix).log().mean():.3%} a period")
    if options.plot:
        plot(shares, mixes, returns, options.plot)


if __name__ == "__main__":
    main()
