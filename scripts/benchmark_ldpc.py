"""LDPC decoding beside Sionna; with --curves, frame error rates beside published ones."""

import argparse
import os
import re
from pathlib import Path

import torch
from timing import Work, empty_compile_cache, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts
from torchssim.experiments.ldpc import count_errors, transmit

REFERENCE = (
    Path(os.environ.get("TORCHSSIM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")) / "ldpc"
)
PASSES = 20
CODES = {"128": "CCSDS_64_128.alist", "576": "WIMAX_288_576.alist", "8000": "MACKAY_4000_8000.alist"}


def sionna_runs(code: ts.graphs.ParityCheckCode, llr: Tensor, rule: str) -> dict[str, Work]:
    """Sionna's decoders for the same rule, compiled. Its ratios have the other sign."""
    try:
        from sionna.phy.fec.ldpc import LDPCBPDecoder
    except ImportError:
        return {}
    matrix = torch.zeros(code.num_checks, code.num_bits).index_put(tuple(code.edges), torch.ones(())).numpy()

    def run(update: str) -> Work:
        decoder = LDPCBPDecoder(
            matrix, cn_update=update, hard_out=False, num_iter=PASSES, device=str(llr.device)
        )
        compiled = torch.compile(decoder)
        return lambda: -compiled(-llr)

    return {
        f"Sionna {update}": run(update)
        for update in (["minsum"] if rule == "min-sum" else ["boxplus-phi", "boxplus"])
    }


def compare(code: ts.graphs.ParityCheckCode, rule: str, arguments: argparse.Namespace) -> None:
    words, llr = transmit(code, arguments.words, 2.0, torch.device(arguments.device))

    def ours(compiled: bool, early_stopping: bool = False) -> Work:
        decoder = ts.layers.LDPCDecoder(PASSES, rule=rule, early_stopping=early_stopping, progress=False)
        decoder = decoder.compile() if compiled else decoder
        return lambda: decoder(code(llr)).llr

    works = {"compiled": ours(True), "eager": ours(False), "compiled, early stopping": ours(True, True)}
    peers = sionna_runs(code, llr, rule)
    works |= peers
    first = {name: seconds(work, arguments.device) for name, work in works.items()}
    times = milliseconds_per_step(
        {name: (work, 1) for name, work in works.items()}, arguments.device, arguments.repeats
    )
    print(f"\n{rule}, {len(words)} words of {code.num_bits} bits at 2 dB, {PASSES} flooding passes")
    for name, time in times.items():
        wrong = int(((works[name]() < 0) != words).any(-1).sum())
        ratio = f"{min(times[peer] for peer in peers) / time:5.1f}× the faster Sionna" if peers else ""
        print(
            f"  {name:26} {time:7.0f} ms   first call {first[name]:5.1f} s   {wrong} wrong words   {ratio}",
            flush=True,
        )


def curves(arguments: argparse.Namespace) -> None:
    """Each published point down to 1e-3, with its distance in standard errors of both counts."""
    for path in sorted(REFERENCE.glob(f"*{arguments.curves}*.txt")):
        length, schedule, passes = re.findall(r"N(\d+)_K\d+_h?(\w+)_SPA_i(\d+)", path.name)[0]
        code = ts.graphs.read_alist(REFERENCE / CODES[length])
        decoder = ts.layers.LDPCDecoder(
            int(passes), schedule=schedule, early_stopping=True, progress=False
        ).compile()
        print(f"\n{path.name}\n  Eb/N0  published  measured  standard errors apart")
        for row in (line.split("|") for line in path.read_text().splitlines() if re.match(r" +-?\d", line)):
            decibels = float(row[1])
            frames = int(row[2])
            errors = int(row[4])
            if errors / frames < 7e-4:
                break
            ours = count_errors(
                decoder, code, decibels, 100, 10**6, 2**21 // code.num_bits, torch.device(arguments.device)
            )
            pooled = (errors + ours.word_errors) / (frames + ours.words)
            spread = (pooled * (1 - pooled) * (1 / frames + 1 / ours.words)) ** 0.5
            apart = (ours.frame_error_rate - errors / frames) / spread if spread else 0.0
            print(
                f"  {decibels:5.2f}  {errors / frames:9.2e}  {ours.frame_error_rate:8.2e}  {apart:+5.1f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--alist", type=Path, default=REFERENCE / CODES["576"])
    parser.add_argument("--words", type=int, default=1000)
    parser.add_argument("--rule", default="sum-product", choices=["sum-product", "min-sum"])
    parser.add_argument(
        "--curves", nargs="?", const="N", help="all curves, or those with this in their names"
    )
    arguments = start(__doc__, parser)
    with empty_compile_cache(), torch.no_grad():
        if arguments.curves:
            curves(arguments)
        elif arguments.alist.exists() or arguments.alist != parser.get_default("alist"):
            compare(ts.graphs.read_alist(arguments.alist), arguments.rule, arguments)
        else:
            print("The WiMAX code was not found (see --alist), so this is a random regular code of its size.")
            compare(ts.graphs.ParityCheckCode.regular(576), arguments.rule, arguments)


if __name__ == "__main__":
    main()
