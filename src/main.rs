//! The entry point.

mod heap;

#[global_allocator]
static ALLOCATOR: heap::Heap = heap::Heap;

fn main() -> std::process::ExitCode {
    heap::return_freed_memory_promptly();
    spancast::main()
}
