#!/usr/bin/env bash
# Trains vi_unfolded for a free-running oscillator, then compares it with the shipped weights.
# Arguments go to phnrx-train, as in: bash train_for_an_oscillator.sh train.steps=50
set -euo pipefail
link=(oscillator=wiener oscillator.linewidth_hz=100)

phnrx-train "${link[@]}" receiver=vi_unfolded out=runs/wiener "$@"

sweep=("${link[@]}" snr_db=21:25:2 stop.frames="${FRAMES:-8192}")
phnrx-eval "${sweep[@]}" 'receivers=[vi_turbo,vi_unfolded]' out=runs/shipped
phnrx-eval "${sweep[@]}" 'receivers=[vi_unfolded]' receivers.vi_unfolded.weights=runs/wiener/best.ckpt out=runs/own
phnrx-eval 'compare=[runs/shipped,runs/own]' out=runs/both
