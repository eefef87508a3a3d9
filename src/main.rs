//! The entry point, and the heap's allocator. Cached bodies are not on the heap, but in `store::arena`.

#![allow(unsafe_code)]

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in `mimalloc.h`, which the crate does not name.
const PURGE_DELAY: mi_option_t = 15;

/// By default mimalloc keeps freed pages for a second. With each disk's threads at work, that
/// is enough to take a small node past its bound on memory. `MIMALLOC_PURGE_DELAY` overrides this.
fn return_freed_memory_promptly() {
    // SAFETY: the call is not thread-safe, and `main` makes it before it starts a thread.
    unsafe { mi_option_set_default(PURGE_DELAY, 25) };
}

fn main() -> std::process::ExitCode {
    return_freed_memory_promptly();
    spancast::main()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: no test sets an option.
        let milliseconds = unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) };
        assert_eq!(milliseconds, 1000);
    }
}
