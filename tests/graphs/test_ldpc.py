"""Codes and their decoders, against enumeration and a plain loop."""

import math

import pytest
import torch
from oracles import close, finite_difference, gradient, seeded

import torchssim as ts
from torchssim.graphs import ParityCheckCode
from torchssim.graphs.codes import encoders
from torchssim.layers import LDPCDecoder, LearnedLDPCDecoder
from torchssim.layers.discrete import ldpc

TREE = torch.tensor(
    [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1, 0], [0] * 8], device="cpu"
)
schedules = pytest.mark.parametrize("schedule", ["flooding", "layered"])
rules = pytest.mark.parametrize("rule", ["sum-product", "min-sum"])


def matrix_of(code):
    return torch.zeros(code.num_checks, code.num_bits, device="cpu").index_put(
        tuple(code.edges), torch.ones(()).cpu()
    )


def irregular():
    matrix = (torch.rand(7, 12) < 0.3).long()
    matrix[torch.arange(7), torch.arange(7)] = matrix[torch.arange(7), torch.arange(7) + 5] = 1
    return ParityCheckCode(matrix)


def plain_decoder(code, llr, passes, rule, schedule, weights, offset):
    """One check at a time. ``weights`` is (passes, edges)."""
    rows, columns = code.edges
    order = [int(rows[edge]) for stage in code.stages(True) for edge in stage[0]]
    messages = torch.zeros(len(rows))
    for layer in range(passes):
        before = messages.clone()
        for check in order:
            edges = (rows == check).nonzero()[:, 0]
            known = messages if schedule == "layered" else before
            incoming = (llr.index_add(0, columns.to(llr.device), known)[columns] - known)[edges]
            for place, edge in enumerate(edges):
                others = torch.cat([incoming[:place], incoming[place + 1 :]])
                size = (
                    others.abs().min() if rule == "min-sum" else 2 * (others.abs() / 2).tanh().prod().atanh()
                )
                messages[edge] = weights[layer, edge] * others.sign().prod() * (size - offset).relu()
    return llr.index_add(0, columns.to(llr.device), messages)


@rules
@schedules
def test_passes_equal_a_plain_loop(rule, schedule):
    code, llr = irregular(), torch.randn(12)
    ones = torch.ones(3, code.edges.shape[1])
    found = LDPCDecoder(3, rule=rule, schedule=schedule)(code(llr))
    close(found.llr, plain_decoder(code, llr, 3, rule, schedule, ones, 0), 1e-8)
    learned = LearnedLDPCDecoder(code, 3, rule=rule, schedule=schedule, scale=0.8, offset=0.05)
    weights = learned.weights.data.uniform_(0.5, 1.2)
    close(learned(code(llr)).llr, plain_decoder(code, llr, 3, rule, schedule, 0.8 * weights, 0.05), 1e-8)


@schedules
@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
def test_a_tree_code_is_decoded_exactly(schedule, mode):
    code, (llr, weights) = ParityCheckCode(TREE), torch.randn(2, 8)
    llr[3] = 0  # a punctured bit has a gradient too
    words = torch.cartesian_prod(*[torch.arange(2.0)] * 8)
    words = words[(words @ TREE.to(words).T % 2).sum(1) == 0]

    def exact(x):
        return (-words @ x).softmax(0) @ words

    decoder = LDPCDecoder(4, schedule=schedule, gradient=mode)
    close(decoder(code(llr)).mean, exact(llr))
    close(ts.layers.BeliefPropagation(4)(code(llr)).marginals[:, 1], exact(llr))
    wanted = gradient(lambda x: weights @ exact(x), llr)
    close(gradient(lambda x: weights @ decoder(code(x)).mean, llr), wanted)
    close(gradient(lambda x: weights @ ts.layers.BeliefPropagation(4)(code(x)).marginals[:, 1], llr), wanted)


@schedules
def test_early_stopping_keeps_each_words_first_valid_pass(schedule, monkeypatch):
    monkeypatch.setattr(ldpc, "_TILE_ENTRIES", 6000)
    code = ParityCheckCode.regular(48)
    llr = (2.4 + 2.2 * torch.randn(3, 20, 48)).requires_grad_()
    seen = []
    found = LDPCDecoder(10, schedule=schedule, early_stopping=True)(code(llr), callbacks=[seen.append])
    fixed = [LDPCDecoder(passes, schedule=schedule)(code(llr)) for passes in range(1, 11)]
    valid = torch.stack([code.syndrome(each.mode).sum(-1) == 0 for each in fixed])
    first = torch.where(valid.any(0), valid.long().argmax(0), 9)
    assert (
        found.num_layers.equal(first + 1) and found.converged.equal(valid.any(0)) and len(first.unique()) > 3
    )
    expected = torch.stack([each.llr for each in fixed]).gather(
        0, first[None, ..., None].expand(1, 3, 20, 48)
    )[0]
    close(found.llr, expected)
    close(seen[-1].position, expected)
    close(*(torch.autograd.grad(x.sigmoid().sum(), llr)[0] for x in (found.llr, expected)))


@rules
@schedules
def test_certain_and_erased_bits_give_no_nan(rule, schedule, float32):
    code = ParityCheckCode.regular(96)
    words = code.encode(torch.randint(2, (4, len(code.message_bits))))
    llr = (1 - 2 * words) * torch.tensor([math.inf, 1e30, 200.0, math.inf])[:, None]
    llr[:, :3] = 0
    llr[3, 50] *= -1  # certain, and wrong
    found = LDPCDecoder(60, rule=rule, schedule=schedule)(code(llr.requires_grad_()))
    assert found.mode[:3].equal(words[:3]) and found.converged.tolist() == [True, True, True, False]
    assert found.llr.isfinite().all() and torch.autograd.grad(found.mean.sum(), llr)[0].isfinite().all()
    assert not LDPCDecoder(2, rule=rule, schedule=schedule)(code(torch.zeros(96))).converged


def test_weights_have_the_gradient_of_finite_differences():
    code, llr = irregular(), torch.randn(2, 12)
    decoder = LearnedLDPCDecoder(code, 2, schedule="layered", gradient="checkpoint")

    def loss(weights):
        return torch.func.functional_call(decoder, {"weights": weights}, code(llr)).mean.sum()

    close(gradient(loss, decoder.weights), finite_difference(loss, decoder.weights), 1e-6)
    with pytest.raises(ValueError, match="another code"):
        decoder(ParityCheckCode(TREE)(torch.zeros(8)))


def test_an_implicit_gradient_warns_before_the_messages_settle():
    with pytest.warns(ts.ConvergenceWarning, match="not settled"):
        LDPCDecoder(1, gradient="implicit")(ParityCheckCode(TREE)(torch.ones(8, requires_grad=True)))


@pytest.mark.slow
def test_a_compiled_layered_decoder_of_many_stages_equals_eager():
    code, llr = ParityCheckCode.regular(48), 2.4 + 2.2 * torch.randn(40, 48)
    decoder = LDPCDecoder(9, schedule="layered", early_stopping=True)
    expected = decoder(code(llr)).llr
    close(decoder.compile()(code(llr)).llr, expected)


def test_regular_codes_have_their_degrees_and_no_short_loop():
    matrix = matrix_of(ParityCheckCode.regular(240, 3, 6))
    assert matrix.sum(0).eq(3).all() and matrix.sum(1).eq(6).all()
    assert (matrix @ matrix.T).fill_diagonal_(0).max() == 1
    assert ParityCheckCode.regular(24, generator=seeded()).edges.equal(
        ParityCheckCode.regular(24, generator=seeded()).edges
    )


def test_the_encoder_reaches_every_word_despite_redundant_checks():
    matrix = torch.cat([TREE, (TREE[:1] + TREE[1:2]) % 2])
    code = ParityCheckCode(matrix)
    messages = torch.cartesian_prod(*[torch.arange(2)] * 5)
    words = code.encode(messages)
    assert code.rate == 5 / 8 and words[:, code.message_bits].equal(messages)
    assert not (words.cpu() @ matrix.T % 2).any() and code.syndrome(1 - words).cpu().equal(
        (1 - words.cpu()) @ matrix.T % 2
    )


@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_ratios_of_any_size_are_corrected_in_float32(rule, schedule, float32):
    code = ts.graphs.ParityCheckCode.regular(240)
    word = code.encode(torch.randint(2, (len(code.message_bits),)))
    signs = (1 - 2 * word) * torch.where(torch.arange(240) == 7, -1.0, 1.0)
    for sizes in ([30.0, 127.0, 1e4, 1e7, 1e13, 1e26], [100.0, 3e38]):
        found = ts.layers.LDPCDecoder(30, rule=rule, schedule=schedule)(
            code(torch.tensor(sizes)[:, None] * signs)
        )
        assert (found.mode == word).all() and found.converged.all()
        assert found.llr.dtype == torch.float32 and found.llr.isfinite().all()


def test_a_tree_code_is_exact_for_ratios_of_mixed_sizes(float32):
    code = ts.graphs.ParityCheckCode([[1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1, 0], [0, 0, 0, 0, 0, 1, 1]])
    llr = torch.randn(2000, 7) * 10 ** (3 * torch.rand(2000, 7))
    words = code.encode(torch.cartesian_prod(*[torch.arange(2)] * 4))
    scores = (-llr.double() @ words.double().T)[..., None]
    zero, one = (scores.masked_fill(words != bit, -math.inf).logsumexp(1) for bit in (0, 1))
    found = ts.layers.LDPCDecoder(3)(code(llr))
    assert ((found.llr - (zero - one)).abs() < 1e-5 + 1e-6 * llr.abs().sum(-1, keepdim=True)).all()
    assert found.exact.all() and not ts.layers.LDPCDecoder(2)(code(llr)).exact.any()
    assert not ts.layers.LDPCDecoder(rule="min-sum")(code(llr)).exact.any()
    assert not ts.layers.LDPCDecoder()(ts.graphs.ParityCheckCode.regular(24)(torch.ones(24))).exact


def staircase(num_checks, lift=1, corner=False):
    """Three random ones for each message bit, and a dual diagonal; with the ``corner`` column of WiMAX, if asked."""
    checks = torch.arange(num_checks)
    rows = [torch.randint(num_checks, (3 * num_checks,)), checks[:-lift], checks[lift:]]
    columns = [checks.repeat(3), num_checks + checks[lift:], num_checks + checks[lift:]]
    for first in (0, num_checks // 2, num_checks - lift) if corner else (num_checks - lift,):
        rows.append(first + (checks[:lift] + (first != num_checks // 2)) % lift)
        columns.append(num_checks + checks[:lift])
    return torch.stack([torch.cat(rows), torch.cat(columns)]).unique(dim=1)


@pytest.mark.parametrize(("lift", "corner"), [(1, False), (20, True)])
def test_a_staircase_gives_the_words_that_elimination_does(lift, corner):
    code = ts.graphs.ParityCheckCode.from_edges(*staircase(400, lift, corner), (400, 800))
    messages, dense = torch.randint(2, (2, 5, 400)), encoders.Elimination(*code.edges.numpy(), 400, 800)
    words = code.encode(messages)
    assert isinstance(code._encoder, encoders.Substitution) and torch.equal(
        code.message_bits, dense.message_bits
    )
    assert torch.equal(words[..., dense.parity_bits], dense.parities(messages))
    assert code.encode(messages[:0]).shape == (0, 5, 800)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_staircase_too_large_to_eliminate(shuffled):
    rows, columns = staircase(33_000)
    columns = torch.randperm(66_000)[columns] if shuffled else columns
    code, messages = (
        ts.graphs.ParityCheckCode.from_edges(rows, columns, (33_000, 66_000)),
        torch.randint(2, (3, 33_000)),
    )
    words = code.encode(messages)
    assert not code.syndrome(words).any() and torch.equal(words[:, code.message_bits], messages)


@pytest.mark.parametrize("size", [10.0, 1e12, 1e30])
def test_a_check_on_one_bit_outweighs_any_finite_ratio(size, float32):
    code = ts.graphs.ParityCheckCode([[1, 0, 0], [1, 1, 1]])
    found = ts.layers.LDPCDecoder(5)(code(torch.tensor([-size, 1.0, 1.0])))
    assert found.converged and (found.llr > 0).all()
