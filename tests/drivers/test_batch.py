"""Batches on one device."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import projected_under_the_plane, under_a_plane
from numpy.testing import assert_allclose

import pdsolve as pds
from pdsolve.drivers.batching.batch import _in_turn
from pdsolve.drivers.batching.placement import Placement
from pdsolve.drivers.batching.stream import Stream
from pdsolve.form.outline import Outline
from pdsolve.methods.newton.plan import plan_for
from pdsolve.tracing.program import Traced

TARGETS = np.random.default_rng(0).normal(size=(1001, 3))
ANSWERS = projected_under_the_plane(TARGETS)


def test_any_length_and_new_data_share_one_program(compilations):
    pds.solve_batch(TARGETS[:200], build=under_a_plane)
    with compilations() as compiled:
        solutions = {
            n: pds.solve_batch(TARGETS[-n:], build=lambda t: under_a_plane(t)) for n in (1, 130, 1001)
        }
    assert not compiled()
    for n, solution in solutions.items():
        assert_allclose(solution.x, ANSWERS[-n:], atol=1e-5)
    assert "1001 instances, 1001 SOLVED" in str(solutions[1001])
    assert pds.solve_batch(TARGETS[:0], build=under_a_plane).x.shape == (0, 3)


def test_a_stacked_problem_with_warm_starts():
    batch = pds.stack([under_a_plane(target) for target in TARGETS[:5]])
    first = pds.solve_batch(batch, tol=1e-9)
    assert_allclose(first.x, ANSWERS[:5], atol=1e-8)
    assert not pds.solve_batch(batch, warm_start=first).steps.any()
    one = jax.tree.map(lambda leaf: leaf[2], first)
    assert list(pds.solve_batch(batch, warm_start=one).steps == 0) == [False, False, True, False, False]


@pytest.mark.parametrize("lanes", [7, "wide"])
@pytest.mark.long
def test_the_accelerators_path_gives_the_same_answers(lanes):
    solution = pds.solve_batch(TARGETS[:100], build=under_a_plane, lanes=lanes)
    assert_allclose(solution.x, ANSWERS[:100], atol=1e-5)
    assert list(solution.steps) == list(pds.solve_batch(TARGETS[:100], build=under_a_plane).steps)


def test_worker_threads_keep_the_callers_precision():
    with jax.enable_x64(False):
        solution = pds.solve_batch(TARGETS, build=under_a_plane)
    assert solution.x.dtype == np.float32
    assert_allclose(np.asarray(solution.x), ANSWERS, atol=1e-3)


def test_under_jit_with_a_bar(capsys):
    solve = jax.jit(
        lambda t: pds.solve_batch(t, pds.RescaledLALM(), build=under_a_plane, lanes=4, progress=True).x
    )
    assert_allclose(solve(TARGETS[:11]), ANSWERS[:11], atol=1e-5)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


def test_the_bar_counts_instances(capsys):
    pds.solve_batch(TARGETS, build=under_a_plane, progress=True)
    assert "1001/1001" in capsys.readouterr().err


def test_failures_stay_with_their_instances():
    def build(d):
        return pds.Problem(lambda x: x**2, 0.0, inequality=lambda x: d[0] - x, bounds=(d[1], 1))

    data = np.array([[0.5, -1], [2, -1], [np.nan, -1], [0, 3], [0, np.nan], [-np.inf, 0.25]])
    with pytest.warns(pds.ConvergenceWarning, match="2 SOLVED, 2 INFEASIBLE, 2 NONFINITE") as caught:
        solution = pds.solve_batch(data, build=build)
    names = [pds.Status(int(code)).name for code in solution.status]
    assert names == ["SOLVED", "INFEASIBLE", "NONFINITE", "INFEASIBLE", "NONFINITE", "SOLVED"]
    assert_allclose(solution.x[::5], [0.5, 0.25], atol=1e-5)
    assert len(caught) == 1 and solution.steps.max() < 2000


@pytest.mark.filterwarnings("ignore::pdsolve.ConvergenceWarning")
@pytest.mark.parametrize("floors", [[0, 0.25, 0.5, 0.75], [0.5, 2, 0.25, 3], [2, 3, 4, 5]])
def test_a_batch_of_exactly_one_chunk_with_none_some_or_all_handed_over(floors):
    build = lambda floor: pds.Problem(lambda x: x**2, 0.0, inequality=lambda x: floor - x, bounds=(-1, 1))
    floors = np.array(floors, float)
    solution, has_room = pds.solve_batch(floors, build=build, lanes=4), floors < 1
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))
    assert list(solution.status) == list(np.where(has_room, pds.Status.SOLVED, pds.Status.INFEASIBLE))
    assert_allclose(solution.x[has_room], floors[has_room], atol=1e-5)


def test_an_equality_that_bends_is_a_status_where_it_cannot_be_refused():
    build = lambda r: pds.Problem(jnp.sum, jnp.ones(2), equality=lambda x: x @ x - r)
    with pytest.warns(pds.ConvergenceWarning, match="affine"):
        assert pds.solve_batch([2.0], build=build).status[0] == pds.Status.NONCONVEX


@pytest.mark.parametrize("wanted", [[0, 0, 0, 0], [0, 1, 0, 1], [1, 1, 1, 1]])
def test_idle_instances_are_never_read(wanted):
    """A short batch copies nothing to the rest of its chunk."""
    values, wanted, seen = jnp.arange(1.0, 5.0), np.array(wanted, bool), []

    def doubled(value):
        jax.debug.callback(lambda value: seen.append(float(value)), value)
        return 2 * value

    assert_allclose(_in_turn(doubled, values, wanted), 2 * values * wanted)
    jax.effects_barrier()
    assert sorted(seen) == list(values[wanted])


@pytest.mark.filterwarnings("error")
def test_the_stale_memory_of_a_short_chunk_is_not_cast():
    """It would overflow in float32, with a warning."""
    stream, batch = Stream(Placement(None, 1), 3, instance_bytes=40), np.ones((3, 5))
    freed = [np.full(stream.size * 5 + 8, 1e300) for _ in range(50)]
    del freed
    with jax.enable_x64(False):
        parts = list(stream.run(lambda chunk, _: jnp.asarray(chunk), batch, np.arange(3), smooth=False))
    assert_allclose(np.concatenate([found for _, found in parts]), batch)


def test_filling_a_chunk_does_not_copy_a_strided_batch():
    batch, todo = np.broadcast_to(np.arange(20_000.0)[:, None], (20_000, 100)), np.arange(0, 20_000, 200)
    stream = Stream(Placement(None, 1), len(batch), instance_bytes=800)
    tracemalloc.start()
    results = list(stream.run(lambda chunk, active: chunk[:, 0], batch, todo, smooth=False))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(np.concatenate([found for _, found in results]), todo)
    assert peak < batch.nbytes / 4


@pytest.mark.parametrize("lanes", [1, 64])
def test_chunks_have_one_size_and_cover_the_work_once(lanes):
    stream, seen = Stream(Placement(None, lanes), 10_000, instance_bytes=2**16), set()

    def kernel(chunk, active):
        seen.add(chunk.shape)
        return np.where(active, chunk, -1)

    todo = np.flatnonzero(np.random.default_rng(0).random(10_000) < np.linspace(-0.5, 1.5, 10_000))
    groups, results = zip(*stream.run(kernel, np.arange(10_000), todo, smooth=True))
    assert list(np.concatenate(groups)) == list(np.concatenate(results)) == list(todo)
    assert len(seen) == 1 and seen.pop()[0] <= max(128, 32 * lanes)


@pytest.mark.parametrize(
    "message, batch, options",
    [
        ("batch must be a stacked Problem", TARGETS, dict(build=None)),
        ("Use pdsolve.stack", under_a_plane(TARGETS[0]), dict(build=None)),
        ("share their first axis", (TARGETS, TARGETS[:3]), {}),
        ("build must return", TARGETS, dict(build=lambda t: t)),
        ("lanes", TARGETS, dict(lanes=0)),
        ("devices", TARGETS, dict(devices=2)),
    ],
)
def test_a_mistake_names_its_argument(message, batch, options):
    with pytest.raises((TypeError, ValueError), match=message):
        pds.solve_batch(batch, **{"build": under_a_plane, **options})


def test_indices_that_all_instances_share_give_sparse_factors():
    """Flows on a path, whose edges are part of each instance's data."""
    count, rng = 200, np.random.default_rng(0)
    edges = np.stack([np.arange(count), np.arange(1, count + 1)], 1)

    def build(d):
        (tails, heads), is_open = d["edges"].T, d["edges"][:, 0] % 2 == 0
        net = lambda flow: (jnp.zeros(count + 1).at[heads].add(flow).at[tails].subtract(flow))[1:]
        cost = lambda flow: jnp.where(is_open, flow, 0).sum()
        return pds.Problem(
            cost, jnp.zeros(count), equality=lambda flow: net(flow) - d["need"], bounds=(0, None)
        )

    data = {"edges": np.stack([edges] * 2), "need": rng.uniform(1, 2, (2, count))}
    solution = pds.solve_batch(data, pds.NewtonALM(linear_solver="sparse"), build=build)
    np.testing.assert_allclose(solution.x, data["need"][:, ::-1].cumsum(1)[:, ::-1], rtol=1e-5)

    outline = lambda data: Outline(
        Traced(build, {k: v[0] for k, v in data.items()}), data, lifts=True, is_batch=True
    )
    assert plan_for(outline(data), required=False).of_jacobian.rows.size < 2 * count
    assert plan_for(outline(data | {"edges": np.stack([edges, edges[::-1]])}), required=False) is None
