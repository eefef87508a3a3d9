//! Looks for Content-Length in the raw request headers. hyper silently drops that header when there
//! is also a Transfer-Encoding, but such a request must be rejected (RFC 9112 §6.1).

const HEADER: &[u8] = b"content-length:";

/// An incremental scanner that finds a Content-Length line in one request's headers.
#[derive(Default)]
pub struct ContentLengthSniffer {
    /// How much of the current line has been seen, not counting carriage returns.
    column: usize,
    /// Whether the current line has already failed to match `HEADER`.
    differs: bool,
    /// Whether the request line has begun. Empty lines before it do not end the headers.
    has_begun: bool,
    has_ended: bool,
    pub found: bool,
}

impl ContentLengthSniffer {
    pub fn feed(&mut self, bytes: &[u8]) {
        // A GET with a Transfer-Encoding is rejected anyway, so a GET needs no scan.
        self.has_ended |= !self.has_begun && bytes.starts_with(b"GET ");
        for &byte in bytes {
            if self.has_ended {
                return;
            }
            match byte {
                b'\r' => {}
                b'\n' => {
                    self.has_ended = self.has_begun && self.column == 0;
                    self.column = 0;
                    self.differs = false;
                }
                _ => {
                    self.differs |= HEADER.get(self.column) != Some(&byte.to_ascii_lowercase());
                    self.column += 1;
                    self.has_begun = true;
                    self.found |= !self.differs && self.column == HEADER.len();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(input: impl AsRef<[u8]>, chunk_size: usize) -> bool {
        let mut sniffer = ContentLengthSniffer::default();
        for chunk in input.as_ref().chunks(chunk_size) {
            sniffer.feed(chunk);
        }
        sniffer.found
    }

    #[test]
    fn content_length_is_found_in_headers_however_split_and_not_in_a_body() {
        for chunk_size in 1..60 {
            assert!(found(
                "\r\nPOST / HTTP/1.1\r\nContent-LENGTH: 3\r\n\r\n",
                chunk_size
            ));
            assert!(!found(
                "POST / HTTP/1.1\r\nX-Content-Length: 3\r\n\r\ncontent-length: 3\r\n",
                chunk_size
            ));
        }
    }

    #[test]
    fn fuzz_request_headers_in_chunks() {
        crate::fuzz::run(
            &["POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nabc"],
            |input| {
                let whole = found(input, input.len().max(1));
                let bytewise = found(input, 1);
                assert!(whole == bytewise || input.starts_with(b"GET "));
                whole
            },
        );
    }
}
