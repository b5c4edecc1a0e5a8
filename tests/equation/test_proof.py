from experiments.equation import check_proof


def test_the_reduction_holds_in_exact_arithmetic():
    assert check_proof(5, 3) == 72
