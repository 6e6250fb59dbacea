//! Stand-ins for three functions of the C library, which the linker prefers to the real ones. They
//! pass each call on until a test, in a child, says otherwise.
//!
//! M1. Each has the signature of the function that it replaces, and the same demands on its caller.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fs;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tempfile::TempDir;

use crate::hog::wait_until;
use crate::system;

/// How many more are started before they are refused.
pub(crate) static KERNEL_THREADS_LEFT: AtomicUsize = AtomicUsize::new(usize::MAX);
/// New kernel threads get nowhere without a real-time priority, as if such threads had every CPU.
pub(crate) static STARVES_ORDINARY_STARTS: AtomicBool = AtomicBool::new(false);
pub(crate) static HAS_64_CPUS: AtomicBool = AtomicBool::new(false);

/// Files that are opened in place of others.
static REDIRECTIONS: OnceLock<[(&CStr, CString); 2]> = OnceLock::new();

/// A control group that the process seems to be in.
pub(crate) struct Cgroup(TempDir);

impl Cgroup {
    pub(crate) fn enter() -> Cgroup {
        let cgroup = Cgroup(TempDir::new().unwrap());
        let mount = cgroup.0.path().display();
        fs::create_dir(cgroup.0.path().join("mock")).unwrap();
        cgroup.write("mock/cpu.cfs_period_us", "100000");
        let mounts = format!("1 1 0:1 / {mount} rw - cgroup cgroup rw,cpu\n");
        let redirections = [
            (c"/proc/self/cgroup", cgroup.write("cgroup", "1:cpu:/mock\n")),
            (c"/proc/self/mountinfo", cgroup.write("mountinfo", &mounts)),
        ];
        REDIRECTIONS.set(redirections).unwrap();
        cgroup
    }

    pub(crate) fn allow_cpus(&self, cpus: u32) {
        self.write("mock/cpu.cfs_quota_us", &(cpus * 100_000).to_string());
    }

    fn write(&self, name: &str, text: &str) -> CString {
        let path = self.0.path().join(name);
        fs::write(&path, text).unwrap();
        CString::new(path.into_os_string().into_encoded_bytes()).unwrap()
    }
}

/// Has the kernel seem to allow real-time threads what the file `runtime` in `folder` says, of 2 s.
pub(crate) fn throttle_real_time(folder: &TempDir) {
    fs::write(folder.path().join("period"), "2000000\n").unwrap();
    let path = |name| CString::new(folder.path().join(name).to_str().unwrap()).unwrap();
    let redirections = [
        (c"/proc/sys/kernel/sched_rt_period_us", path("period")),
        (c"/proc/sys/kernel/sched_rt_runtime_us", path("runtime")),
    ];
    REDIRECTIONS.set(redirections).unwrap();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: libc::mode_t) -> c_int {
    // SAFETY: M1.
    unsafe {
        let mut redirections = REDIRECTIONS.get().into_iter().flatten();
        let redirection = redirections.find(|(from, _)| *from == CStr::from_ptr(path));
        libc::openat(libc::AT_FDCWD, redirection.map_or(path, |(_, to)| to.as_ptr()), flags, mode)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sched_getaffinity(tid: libc::pid_t, size: usize, set: *mut u8) -> c_int {
    // SAFETY: M1, so `set` has room for `size` bytes.
    unsafe {
        set.write_bytes(0, size);
        if HAS_64_CPUS.load(SeqCst) {
            set.write_bytes(0xff, size.min(8));
            return 0;
        }
        libc::syscall(libc::SYS_sched_getaffinity, tid, size, set).min(0) as c_int
    }
}

type Pointer = *mut c_void;
type Body = unsafe extern "C" fn(Pointer) -> Pointer;

/// `start` is a boxed body with its argument.
unsafe extern "C" fn start_once_real_time(start: Pointer) -> Pointer {
    wait_until(|| system::kernel_priority() > 0);
    // SAFETY: M1, and `pthread_create` has given up the box.
    unsafe {
        let (body, argument) = *Box::from_raw(start.cast::<(Body, Pointer)>());
        body(argument)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: Pointer,
    attributes: Pointer,
    mut body: Body,
    mut argument: Pointer,
) -> c_int {
    type Create = unsafe extern "C" fn(Pointer, Pointer, Body, Pointer) -> c_int;
    if KERNEL_THREADS_LEFT.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err() {
        return libc::EAGAIN;
    }
    if STARVES_ORDINARY_STARTS.load(SeqCst) {
        argument = Box::into_raw(Box::new((body, argument))).cast();
        body = start_once_real_time;
    }
    // SAFETY: M1, and the next definition is the C library's.
    unsafe {
        let real = libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr());
        std::mem::transmute::<Pointer, Create>(real)(thread, attributes, body, argument)
    }
}
