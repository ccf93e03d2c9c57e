"""What `jaxspec.torch` does with a tensor's type, device and memory."""

import gc

import jax
import numpy as np
import pytest

import jaxspec as js

torch = pytest.importorskip("torch")

from pytorch.inputs import FIELDS, allocation, channels, leaves, plain_rates  # noqa: E402

import jaxspec.torch as jt  # noqa: E402
from jaxspec.torch.tensors import Placement, to_jax  # noqa: E402

pytestmark = pytest.mark.torch


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_results_and_gradients_keep_the_type(dtype):
    tensors = leaves(channels(), dtype)
    solution = jt.solve(**tensors, method="iwfa")
    solution.sum_rate.sum().backward()
    assert {getattr(solution, name).dtype for name in FIELDS} == {dtype}
    assert {x.grad.dtype for x in tensors.values()} == {dtype}
    assert solution.status.tolist() == [js.Status.CONVERGED] * 2 and str(dtype) in repr(solution)
    exact = js.Problem.from_gains(**{name: x.detach().double() for name, x in tensors.items()})
    expected = torch.tensor(np.asarray(js.solve(exact, "iwfa").power))
    torch.testing.assert_close(solution.power, expected.to(dtype))


@pytest.mark.parametrize(
    ("noise", "dtype"),
    [
        (0.25, torch.float32),
        (np.float64(0.25), torch.float32),
        ([0.25] * 3, torch.float32),
        (np.full(3, 0.25, ">f4")[::-1], torch.float32),
        (np.full(3, 0.25), torch.float64),
        (jax.numpy.full(3, 0.25), torch.float64),
        (torch.tensor(0.25, dtype=torch.float64), torch.float64),
    ],
)
def test_the_widest_array_sets_the_type(noise, dtype):
    gains, power = torch.tensor(allocation()["gains"]).float(), torch.ones(2, 2, 3, dtype=int)
    expected = plain_rates(gains.double(), 0.25, power).to(dtype)
    torch.testing.assert_close(jt.rates(gains, noise, power), expected)


def test_results_go_to_the_device_of_the_tensors():
    placement = Placement.of([1.0, torch.ones(()), torch.ones(3, device="meta")])
    assert placement.give(torch.ones(2, dtype=torch.float64)).device.type == "meta"


def test_a_float64_tensor_reaches_jax_without_a_copy():
    tensor = torch.rand(4, 1, 3, 3, dtype=torch.float64)
    array = to_jax(Placement.of([tensor]).take("gains", tensor, copy=False))
    assert array.unsafe_buffer_pointer() == tensor.data_ptr()


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[:2, :, :3, :3].mT,
        lambda x: x[::2, :, ::2, ::2],
        lambda x: x[:1, :1, :3, :3].expand(2, 2, 3, 3),
        lambda x: x.flatten()[1:37].view(2, 2, 3, 3),
        lambda x: x.flatten()[:9].as_strided((1, 1, 3, 3), (0, 7, 3, 1)),
    ],
)
def test_any_view_works(view):
    whole = torch.tensor(np.random.default_rng(0).uniform(size=(4, 2, 6, 6)), requires_grad=True)
    power = torch.ones(3, dtype=torch.float64).expand(2, view(whole).shape[1], 3)
    found, expected = (f(view(whole), 0.1, power) for f in (jt.rates, plain_rates))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), whole) for x in (found, expected)))
    torch.testing.assert_close(jt.rates(view(whole).detach(), 0.1, power), expected)


@pytest.mark.parametrize("needs_gradient", [True, False])
def test_changes_in_place_after_the_call_harm_nothing(needs_gradient):
    def run(spoil):
        arrays = channels()
        tensors = leaves(arrays)
        with torch.set_grad_enabled(needs_gradient):
            solution = jt.solve(**tensors | {"mask": arrays["mask"]}, method="iwfa")
        if spoil:
            for x in (*tensors.values(), solution.power, solution.status, solution.sum_rate):
                x.detach().fill_(7)
            arrays["mask"][:] = 7
        if not needs_gradient:
            return solution.rates, solution.objective
        return solution.rates, torch.autograd.grad(solution.rates[:, 0].sum(), tensors["gains"])

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


def test_a_training_loop_compiles_once_and_frees_what_it_kept(caplog):
    def step(seed):
        tensors = leaves(channels(seed))
        power = jt.solve(**tensors, method="iwfa").power
        loss = jt.rates(tensors["gains"], 0.1 + seed, power).sum()
        loss.backward()
        return loss

    losses = [step(0)]
    gc.collect()
    before = len(jax.live_arrays())
    with jax.log_compiles():
        losses += [step(seed) for seed in range(1, 4)]
    gc.collect()
    assert not [line for line in caplog.messages if "ompil" in line]
    assert len(jax.live_arrays()) <= before


def test_a_pinned_tensor_is_copied(monkeypatch):
    """Pinning needs a GPU, so this tensor only says to DLPack what a pinned one does."""
    tensors = {name: torch.tensor(x) for name, x in channels().items()}
    expected = jt.solve(**tensors, method="iwfa").power
    pinned, plain = tensors["gains"].data_ptr(), torch.Tensor.__dlpack_device__
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda x: x.data_ptr() == pinned)
    monkeypatch.setattr(
        torch.Tensor, "__dlpack_device__", lambda x: (3, 0) if x.is_pinned() else plain(x)
    )
    with pytest.raises((TypeError, BufferError, RuntimeError), match="(?i)dlpack|backend"):
        jax.numpy.from_dlpack(tensors["gains"])
    assert torch.equal(jt.solve(**tensors, method="iwfa").power, expected)


def test_cpu_tensors_get_the_cpus_layout_where_jax_has_an_accelerator(card):
    widths = []

    class Spy(js.Method):
        max_steps, solves = 0, "water-filling"

        def start(self, block, given):
            widths.append(block.budget.shape[-1])
            return block.budget[:, None]

    budget = torch.tensor([3.0], requires_grad=True)
    with jax.default_device(card):
        jt.solve(torch.ones(1, 1, 1), 1.0, budget, Spy()).sum_rate.backward()
    assert set(widths) == {1} and budget.grad.item() == pytest.approx(1 / 4)
