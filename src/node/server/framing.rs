//! Watches a request's head go by for a Content-Length. hyper drops that header in silence when there
//! is a Transfer-Encoding too, and such a request is to be refused (RFC 9112 §6.1).

const HEADER: &[u8] = b"content-length:";

#[derive(Default)]
pub struct ContentLengthSniffer {
    /// How much of the current line has been seen, not counting carriage returns.
    column: usize,
    differs: bool,
    has_begun: bool,
    has_ended: bool,
    pub found: bool,
}

impl ContentLengthSniffer {
    pub fn see(&mut self, bytes: &[u8]) {
        // A GET with a Transfer-Encoding is refused whatever else it has.
        self.has_ended |= !self.has_begun && bytes.starts_with(b"GET ");
        for &byte in bytes {
            match byte {
                _ if self.has_ended => return,
                b'\r' => {}
                b'\n' => {
                    (self.has_ended, self.column, self.differs) =
                        (self.has_begun && self.column == 0, 0, false)
                }
                _ => {
                    self.differs |= HEADER.get(self.column) != Some(&byte.to_ascii_lowercase());
                    (self.column, self.has_begun) = (self.column + 1, true);
                    self.found |= !self.differs && self.column == HEADER.len();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_is_found_in_a_head_in_any_pieces_and_not_in_a_body() {
        let found = |text: &str, piece: usize| {
            let mut watch = ContentLengthSniffer::default();
            text.as_bytes()
                .chunks(piece)
                .for_each(|piece| watch.see(piece));
            watch.found
        };
        for piece in 1..60 {
            assert!(found(
                "\r\nPOST / HTTP/1.1\r\nContent-LENGTH: 3\r\n\r\n",
                piece
            ));
            assert!(!found(
                "POST / HTTP/1.1\r\nX-Content-Length: 3\r\n\r\ncontent-length: 3\r\n",
                piece
            ));
        }
    }

    #[test]
    fn fuzz_heads_in_pieces() {
        crate::fuzz::run(
            &["POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nabc"],
            |input| {
                let [whole, bytewise] = [input.len().max(1), 1].map(|piece| {
                    let mut watch = ContentLengthSniffer::default();
                    input.chunks(piece).for_each(|piece| watch.see(piece));
                    watch.found
                });
                assert!(whole == bytewise || input.starts_with(b"GET "));
                whole
            },
        );
    }
}
