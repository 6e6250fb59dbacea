//! ALSA's default device. The library is loaded at run time, so building needs no headers.
//!
//! A1. `libasound.so.2` is ALSA, and each function is given the type that `alsa/pcm.h` or
//!     `alsa/error.h` declares.
//! A2. `Alsa::pcm` is an open handle from `open` until `drop`, and the library outlives it.
//! A3. Only the owner of the `Alsa` uses the handle, and ALSA ties no handle to a kernel thread.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_long, c_uint, c_ulong, c_void};
use std::{io, ptr};

use anyhow::{Context, Result};
use libloading::Library;

use super::device::{BUFFER, Delay, Device, HEADROOM, Written};
use crate::media::PcmFormat;

const PLAYBACK: c_int = 0;
const NONBLOCK: c_int = 1;
const S16_NATIVE: c_int = if cfg!(target_endian = "little") { 2 } else { 3 };
const RW_INTERLEAVED: c_int = 3;
const RUNNING: c_int = 3;

type Pcm = *mut c_void;
type Open = unsafe extern "C" fn(*mut Pcm, *const c_char, c_int, c_int) -> c_int;
type SetBlocking = unsafe extern "C" fn(Pcm, c_int) -> c_int;
type SetParams = unsafe extern "C" fn(Pcm, c_int, c_int, c_uint, c_uint, c_int, c_uint) -> c_int;
type Write = unsafe extern "C" fn(Pcm, *const c_void, c_ulong) -> c_long;
type Recover = unsafe extern "C" fn(Pcm, c_int, c_int) -> c_int;
type Plain = unsafe extern "C" fn(Pcm) -> c_int;
type GetTwo<T> = unsafe extern "C" fn(Pcm, *mut T, *mut T) -> c_int;
type Log = extern "C" fn(*const c_char, c_int, *const c_char, c_int, *const c_char, *mut c_void);
type SetLog = unsafe extern "C" fn(Option<Log>) -> Option<Log>;

pub(super) struct Alsa {
    pcm: Pcm,
    format: PcmFormat,
    library: Library,
}

// SAFETY: A3.
unsafe impl Send for Alsa {}

impl Alsa {
    pub(super) fn open(format: PcmFormat) -> Result<Self> {
        // SAFETY: loading runs only ALSA's own initialisers (A1).
        let library = unsafe { Library::new("libasound.so.2") }.context("no libasound")?;
        let mut pcm = ptr::null_mut();
        // SAFETY: the types are right (A1), and the pointers outlive the calls.
        unsafe {
            // Without a card, ALSA would print a page of complaints.
            library.get::<SetLog>(b"snd_lib_error_set_local")?(Some(ignore));
            // A blocking open would wait for as long as another program has the device.
            let open = library.get::<Open>(b"snd_pcm_open")?;
            check(open(&raw mut pcm, c"default".as_ptr(), PLAYBACK, NONBLOCK))
                .context("no usable card")?;
        }
        let alsa = Self { pcm, format, library };
        let (channels, latency) =
            (format.channels.into(), (BUFFER + HEADROOM).as_micros() as c_uint);
        // SAFETY: the types are right (A1), and the handle is open (A2).
        unsafe {
            check(alsa.library.get::<SetBlocking>(b"snd_pcm_nonblock")?(pcm, 0))?;
            let set_params = alsa.library.get::<SetParams>(b"snd_pcm_set_params")?;
            check(set_params(pcm, S16_NATIVE, RW_INTERLEAVED, channels, format.rate, 1, latency))?;
        }
        Ok(alsa)
    }

    fn call(&self, function: &[u8]) -> Result<c_int> {
        // SAFETY: every caller names a function of this type (A1), and the handle is open (A2).
        Ok(unsafe { self.library.get::<Plain>(function)?(self.pcm) })
    }

    fn delay(&self) -> Result<Delay> {
        let (mut buffer, mut period, mut avail, mut delay) = (0, 0, 0, 0);
        // SAFETY: A1 and A2, and the pointers outlive the calls.
        unsafe {
            let sizes = self.library.get::<GetTwo<c_ulong>>(b"snd_pcm_get_params")?;
            check(sizes(self.pcm, &raw mut buffer, &raw mut period))?;
            let fill = self.library.get::<GetTwo<c_long>>(b"snd_pcm_avail_delay")?;
            check(fill(self.pcm, &raw mut avail, &raw mut delay))?;
        }
        let duration = |frames: c_long| self.format.duration_of(frames.max(0) as u64);
        let queued = buffer as c_long - avail;
        Ok(Delay { queued: duration(queued), output_latency: duration(delay - queued) })
    }
}

impl Device for Alsa {
    fn write(&mut self, mut samples: &[i16]) -> Result<Written> {
        let mut ran_dry = false;
        while let frames @ 1.. = self.format.frames_of(samples) {
            // SAFETY: A1 and A2, and `samples` holds `frames` frames in the format that was set.
            let written = unsafe {
                self.library.get::<Write>(b"snd_pcm_writei")?(
                    self.pcm,
                    samples.as_ptr().cast(),
                    frames,
                )
            };
            if let Ok(frames) = u64::try_from(written) {
                samples = &samples[self.format.samples_in(frames)..];
                continue;
            }
            let code = written as c_int;
            ran_dry |= check(code).is_err_and(|why| why.kind() == io::ErrorKind::BrokenPipe);
            // SAFETY: A1 and A2.
            check(unsafe { self.library.get::<Recover>(b"snd_pcm_recover")?(self.pcm, code, 1) })?;
        }
        let is_running = self.call(b"snd_pcm_state")? == RUNNING;
        // Asking fails if it has just run dry, and the next write sees to that.
        Ok(Written { ran_dry, delay: self.delay().ok().filter(|_| is_running) })
    }

    fn drain(&mut self) -> Result<()> {
        // Its code is an error if the sound has already run out, which is no fault.
        self.call(b"snd_pcm_drain").map(drop)
    }
}

impl Drop for Alsa {
    fn drop(&mut self) {
        let _ = self.call(b"snd_pcm_close");
    }
}

fn check(code: c_int) -> io::Result<()> {
    if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(()) }
}

extern "C" fn ignore(
    _file: *const c_char,
    _line: c_int,
    _function: *const c_char,
    _error: c_int,
    _format: *const c_char,
    _arguments: *mut c_void,
) {
}
