import numpy as np

from habsmc.mcmc.network import train


def test_the_units_learn_a_bend_in_three_inputs_that_no_line_can():
    inputs = np.random.default_rng(0).standard_normal((1200, 4))
    target = np.tanh(inputs[:, :3].sum(axis=1, keepdims=True)) * inputs[:, :1]

    def misfit(outputs):
        errors = outputs - outputs.mean() - (target[:800] - target[:800].mean())
        return 0.5 * (errors**2).sum(), errors

    network = train(inputs[:800], 1, misfit, np.random.default_rng(1))
    unexplained = []
    for basis in (inputs, np.hstack(network.activations(inputs))):
        basis = np.column_stack([basis, np.ones(len(basis))])
        fitted = basis[800:] @ np.linalg.lstsq(basis[:800], target[:800], rcond=None)[0]
        unexplained.append((fitted - target[800:]).var() / target.var())
    assert unexplained[0] > 0.8 and unexplained[1] < 0.05
