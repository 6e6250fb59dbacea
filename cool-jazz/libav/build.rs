//! Tells the crate whether libav keeps a stream's side data in its codec parameters.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(ffmpeg_7_0)");
    if std::env::var("DEP_FFMPEG_FFMPEG_7_0").is_ok_and(|it| !it.is_empty()) {
        println!("cargo::rustc-cfg=ffmpeg_7_0");
    }
}
