"""Our training loop and inference beside sktime's PyTorch port of the official model.

    python benchmarks/suite.py speed [--shapes=0,1,2] [--rounds=5] [--no-compile]

Each contender lives in its own process, so that its memory and threads are its own. They take
turns, a round at a time, on the same cores; the table has the median round. Needs PyTorch.
If JAX finds a GPU, all run on that, and multiply float32 matrices in TF32.
"""

import multiprocessing
import os
import statistics
import time
import warnings

import numpy as np
from common import argument_parser, describe_machine, peak_megabytes, print_row, print_table

# batch, length, channels, feed-forward width; and batches per round
SHAPES = [((128, 24, 9, 256), 16), ((32, 144, 24, 512), 6), ((8, 896, 6, 256), 1)]
D_MODEL, HEADS, BLOCKS, DROPOUT = 128, 8, 3, 0.1
INFERENCE_REPEATS = 4
GPU_BATCHES = 128  # per round, whatever the shape


def make_data(shape, batches):
    batch, length, channels, _ = shape
    rng = np.random.default_rng(0)
    return rng.normal(size=(batch * batches, length, channels)).astype("f"), rng.normal(
        size=batch * batches
    ).astype("f")


def ours(shape, x, y):
    import jax

    import tst_jax
    from tst_jax.config import checked
    from tst_jax.run import plan_for
    from tst_jax.training.loop import Trainer

    sizes = {
        "model.d_model": D_MODEL,
        "model.num_heads": HEADS,
        "model.num_blocks": BLOCKS,
        "model.d_ff": shape[3],
    }
    schedule = {
        "train.batch_size": shape[0],
        "train.epochs": 999,
        "pretrain.epochs": 999,
        "validation.fraction": 0,
    }
    config = checked(
        tst_jax.load_config("default:paper"),
        {"task": "regression", "model.dropout": DROPOUT} | sizes | schedule,
    )
    plan = plan_for(config, None, x, y)
    trainers = {name: Trainer.start(x, x.initial_variables()) for name, x in plan.stages.items()}

    def epochs_of(trainer):
        dispatches = trainer.run()
        return lambda: next(None for _ in dispatches if trainer.position.step == 0)

    model = tst_jax.Model(plan.model.with_state(variables=trainers["train"].best))
    many = np.concatenate([x] * INFERENCE_REPEATS)
    function, variables = model.pure_function("predict")
    jitted = jax.jit(function)
    variables, parts = jax.device_put((variables, np.split(x, len(x) // shape[0])))

    def on_device():
        """As PyTorch's side does, on batches that wait on the device."""
        outputs = [jitted(variables, part) for part in parts * INFERENCE_REPEATS]
        return jax.block_until_ready(outputs)

    return {
        "training": epochs_of(trainers["train"]),
        "inference": lambda: model.predict(many),
        "pre-training": epochs_of(trainers["pretrain"]),
    } | ({"jitted inference": on_device} if jax.default_backend() == "gpu" else {})


def peer(shape, x, y, device, compiled=False):
    import torch
    from sktime.networks.mvts_transformer import MVTSTransformerNetworkTorch

    if device == "cuda":
        torch.set_float32_matmul_precision("high")  # TF32, which is JAX's default
    batch, length, channels, d_ff = shape
    network = MVTSTransformerNetworkTorch(
        channels,
        length,
        1,
        D_MODEL,
        HEADS,
        BLOCKS,
        d_ff,
        DROPOUT,
        "learnable",
        activation_hidden=torch.nn.GELU(),
    ).to(device)
    optimizer = torch.optim.RAdam(network.parameters(), 1e-3)
    forward = torch.compile(network) if compiled else network
    # Its data waits on the device, whereas ours is read from the host as it is needed.
    x = torch.from_numpy(x).to(device)
    y = torch.from_numpy(y).to(device)
    valid = torch.ones(batch, length, dtype=torch.bool, device=device)

    def train():
        network.train()
        for chosen in torch.randperm(len(x), device=device).split(batch):
            optimizer.zero_grad()
            loss = torch.nn.functional.mse_loss(forward(x[chosen], valid)[:, 0], y[chosen])
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 4.0)
            optimizer.step()
        return loss.item()  # which waits for the device

    def infer():
        network.eval()
        with torch.no_grad():
            parts = x.split(batch) * INFERENCE_REPEATS
            return torch.cat([forward(part, valid) for part in parts]).cpu()

    return {"training": train, "inference": infer}


def matmul(*_, size):
    import jax

    square = jax.random.normal(jax.random.key(0), (size, size))
    product = jax.jit(lambda a: a @ a)
    return {"matmul": lambda: product(square).block_until_ready()}


def gpu_name():
    """Returns the kind of GPU that JAX would use, or None."""
    import jax

    return jax.devices()[0].device_kind if jax.default_backend() == "gpu" else None


def serve(pipe, build, shape, batches, options):
    warnings.simplefilter("ignore")
    jobs = build(shape, *make_data(shape, batches), **options)
    pipe.send(list(jobs))
    for job in iter(pipe.recv, None):
        started = time.perf_counter()
        jobs[job]()
        pipe.send(time.perf_counter() - started)
    pipe.send(peak_megabytes())


def race(contenders, shape, batches, rounds):
    """Seconds per round for each (contender, job), the first with compilation; and peak memory."""
    context, pipes, jobs = multiprocessing.get_context("spawn"), {}, []
    for name, (build, options) in contenders.items():
        pipes[name], theirs = context.Pipe()
        context.Process(target=serve, args=(theirs, build, shape, batches, options)).start()
        theirs.close()
        jobs += [(name, job) for job in pipes[name].recv()]
    seconds = {key: [] for key in jobs}
    for _ in range(1 + rounds):
        for name, job in jobs:
            time.sleep(0.1)  # lets the last one's threads stop spinning
            pipes[name].send(job)
            seconds[name, job].append(pipes[name].recv())
    for pipe in pipes.values():
        pipe.send(None)
    return seconds, {name: pipe.recv() for name, pipe in pipes.items()}


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("--shapes", default="0,1,2", help="which of the three")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--no-compile", action="store_true", help="skip torch.compile, which takes minutes"
    )
    args = parser.parse_args(argv)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the contenders share a GPU
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # children inherit our peak memory
        gpu = pool.apply(gpu_name)
    device = "cuda" if gpu else "cpu"
    size = 8192 if gpu else 2048  # of a matrix product that keeps the device busy
    contenders = {"tst-jax": (ours, {}), "PyTorch eager": (peer, {"device": device})}
    if not args.no_compile:
        contenders["torch.compile"] = (peer, {"device": device, "compiled": True})

    print_table(
        [
            "Shape",
            "",
            "Training, samples/s",
            "Pre-training",
            "Inference",
            "Jitted inference",
            "Compiling, s",
            "Peak MB",
            "Share of matmul GFLOP/s",
        ],
        [],
    )
    for shape, batches in (SHAPES[int(i)] for i in args.shapes.split(",")):
        batches = GPU_BATCHES if gpu else batches
        reference = {"": (matmul, {"size": size})}
        seconds, memory = race(contenders | reference, shape, batches, args.rounds)
        median = {key: statistics.median(times[1:]) for key, times in seconds.items()}
        peak_rate = 2 * size**3 / median.pop(("", "matmul"))
        rate = {
            (name, job): shape[0]
            * batches
            * (INFERENCE_REPEATS if "inference" in job else 1)
            / took
            for (name, job), took in median.items()
        }
        flops = (
            3 * shape[1] * BLOCKS * 4 * D_MODEL * (2 * D_MODEL + shape[3] + shape[1])
        )  # per trained sample
        for name in contenders:
            cells = []
            for job in ("training", "pre-training", "inference", "jitted inference"):
                rivals = [
                    value
                    for (other, own), value in rate.items()
                    if job.removeprefix("jitted ") == own and other != "tst-jax"
                ]
                lead = (
                    f" (**{rate[name, job] / max(rivals):.2f}×**)"
                    if name == "tst-jax" and rivals and (name, job) in rate
                    else ""
                )
                cells.append(f"{rate[name, job]:,.1f}{lead}" if (name, job) in rate else "")
            compiling = max(seconds[name, "training"][0] - median[name, "training"], 0)
            share = f"{flops * rate[name, 'training'] / peak_rate:.0%} of {peak_rate / 1e9:.0f}"
            print_row(
                [
                    " × ".join(map(str, shape[:3])),
                    name,
                    *cells,
                    f"{compiling:.0f}",
                    f"{memory[name]:,.0f}",
                    share,
                ]
            )
    print(describe_machine("jax", "flax", "torch", "sktime") + f", on {gpu or 'the CPU'}")
