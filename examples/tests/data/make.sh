#!/bin/sh
# Makes the test clip from ffmpeg's synthetic sources, and ffmpeg's own decoding of it.
set -eu
cd "$(dirname "$0")"
ffmpeg() { command ffmpeg -nostdin -v error -y "$@"; }

# Two groups of pictures with B-frames, a size that needs cropping, and the index at the end.
ffmpeg -f lavfi -i testsrc2=size=120x68:rate=25:duration=1 \
    -f lavfi -i 'aevalsrc=0.4*sin(2*PI*440*t)|0.4*sin(2*PI*(200+400*t)*t):sample_rate=8000:duration=1' \
    -c:v libx264 -crf 30 -x264-params bframes=3:b-adapt=0:keyint=13 \
    -c:a aac -aac_pns 0 -b:a 24k -bitexact clip.mp4
ffmpeg -i clip.mp4 -c copy -movflags frag_keyframe+empty_moov -bitexact fragmented.mp4
ffmpeg -i clip.mp4 -an -fps_mode passthrough -bitexact -f framemd5 clip.framemd5
ffmpeg -i clip.mp4 -vn -bitexact clip.wav
