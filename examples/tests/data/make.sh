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
ffmpeg -i clip.mp4 -c copy -bitexact clip.mkv
for kind in mp3 ogg flac; do ffmpeg -i clip.wav -bitexact "clip.$kind"; done

# What ffmpeg says when it streams the clip. The packets go nowhere, so the addresses are added.
ffmpeg -i clip.mp4 -sdp_file clip.sdp -an -c:v copy -f rtp /dev/null -vn -c:a copy -f rtp /dev/null
sed -i -e 's/^m=video 0/m=video 5004/; s/^m=audio 0/m=audio 5006/' \
    -e 's/^t=/c=IN IP4 127.0.0.1\r\n&/' clip.sdp
