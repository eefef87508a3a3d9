//! Reads text files in the encodings and formats that editors and spreadsheets produce.

mod decode;
mod lines;
mod rows;

pub use self::decode::{decompressed, read_text};
pub use self::lines::Lines;
pub use self::rows::{Row, Rows, decimal, delimiter_of, digits, excerpt};
