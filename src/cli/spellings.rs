//! Finds names in a file that are probably one name, spelled in two ways.

use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;

/// The soft hyphen and the zero-width spaces, which come with text that is pasted from a page.
const INVISIBLE: [char; 4] = ['\u{ad}', '\u{200b}', '\u{2060}', '\u{feff}'];

/// The names that a file has used so far, and a warning for each that resembles an earlier one.
#[derive(Default)]
pub struct Spellings {
    /// The first spelling of each name and its line, by the [`folded`] name.
    first: HashMap<String, (String, u64)>,
    pub warnings: Vec<String>,
}

impl Spellings {
    /// Notes the first use of a spelling.
    pub fn add(&mut self, name: &str, line: u64) {
        let Some((earlier, earlier_line)) = self.first.get(&folded(name)) else {
            self.first.insert(folded(name), (name.to_owned(), line));
            return;
        };
        let difference = if earlier.nfkc().eq(name.nfkc()) {
            "Unicode form"
        } else if without_case(earlier) == without_case(name) {
            "case"
        } else {
            "a stray character"
        };
        self.warnings.push(format!(
            "{} (line {earlier_line}) and {} (line {line}) differ only in {difference}, and count as two nodes; if they are one, spell it the same on every line",
            show(earlier, name),
            show(name, earlier)
        ));
    }
}

/// Going through upper case also joins letters that have two lower-case forms, such as ß and ss.
fn without_case(name: &str) -> String {
    let decomposed: String = name.nfkd().collect();
    decomposed.to_uppercase().to_lowercase().nfkd().collect()
}

/// What is left of a name without its case, its Unicode form, invisible characters and punctuation
/// at its end.
fn folded(name: &str) -> String {
    let visible = without_case(name).replace(INVISIBLE, "");
    visible.trim_end_matches(['.', ',', ';']).to_owned()
}

/// Quotes `name`. If it would look like `other` on a screen, all but ASCII is escaped.
fn show(name: &str, other: &str) -> String {
    if name.nfkc().eq(other.nfkc()) {
        format!("\"{}\"", name.escape_default())
    } else {
        format!("{name:?}")
    }
}
