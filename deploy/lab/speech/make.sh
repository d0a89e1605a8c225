#!/bin/sh
# Makes the demo's three radio messages beside this script. Needs espeak-ng and sox.
set -eu
cd "$(dirname "$0")"
raw=$(mktemp)
trap 'rm -f "$raw"' EXIT

# say FILE VOICE PITCH WORDS_PER_MINUTE TEXT
say() {
    espeak-ng -v "$2" -p "$3" -s "$4" -w "$raw" "$5"
    # No dither, so that each run gives the same bytes. The trailing silence is cut.
    sox -D -t wav "$raw" -c 1 -b 16 "$1" \
        gain -6 rate 16000 reverse silence 1 0.01 0.1% reverse norm -4
}

say 1.wav en-us+m3 40 165 \
    "Engine four is on scene with heavy black smoke showing from the second floor windows"
say 2.wav en-gb+f3 60 165 \
    "Command to all crews, take the hose line up the east stairs and search every room on that floor while the ladder team opens up the roof above you"
say 3.wav en-gb-scotland+m1 30 165 \
    "Ladder two copies, we are heading up to the roof with the saw and two hooks"
