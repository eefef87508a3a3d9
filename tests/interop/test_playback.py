"""ffmpeg plays and seeks real video through two clustered nodes, and decodes what it would from the files."""

import shlex
import unittest

from harness import Node, two_node_cluster
from playing import ffmpeg, frames
from servers import get, scratch, url

SECONDS, FRAME_RATE = 16, 25
SEEK_TO, SEEK_FOR = 11, 2
SEEK = ("-ss", str(SEEK_TO), "-t", str(SEEK_FOR))

# Noise makes every frame unlike the others, and the film many slices long.
FILM = f"""
    -f lavfi -i testsrc2=size=640x360:rate={FRAME_RATE}:duration={SECONDS},noise=alls=30:allf=t
    -f lavfi -i sine=beep_factor=4:duration={SECONDS}
    -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {2 * FRAME_RATE} -b:v 8M -maxrate 8M -bufsize 8M -c:a aac"""

# Each title has a folder to itself. The value is how ffmpeg packages the film for it.
TITLES = {
    "moov-at-end/film.mp4": "",
    "faststart/film.mp4": "-movflags +faststart",
    "hls/film.m3u8": "-hls_time 2 -hls_playlist_type vod",
    "hls-byte-range/film.m3u8": "-hls_time 2 -hls_playlist_type vod -hls_flags single_file",
    "dash/film.mpd": "-seg_duration 2",
}


class Playback(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        cls.root = cls.enterClassContext(scratch())
        film = cls.root / "film.mp4"
        ffmpeg(*shlex.split(FILM), film)
        assert film.stat().st_size >= 12 << 20, "the film is too small to span many slices"
        cls.pictures = frames(film)["video"]
        assert len(set(cls.pictures)) == SECONDS * FRAME_RATE, "the film's pictures are not all there and distinct"
        for title, packaging in TITLES.items():
            (cls.root / title).parent.mkdir()
            ffmpeg("-i", film, "-c", "copy", *shlex.split(packaging), cls.root / title)

    def expect_frames(self, node: Node, title: str, pictures: list[str], *options: str) -> None:
        from_files = frames(self.root / title, *options)
        self.assertEqual(from_files["video"], pictures, "the files themselves decode wrongly")
        self.assertTrue(from_files["audio"], "the files themselves have no sound")
        for kind, decoded in frames(url(node.port, f"/{title}"), *options).items():
            self.assertEqual(decoded, from_files[kind], f"wrong {kind} through the node")

    def play(self, node: Node, title: str) -> None:
        self.expect_frames(node, title, self.pictures)

    def seek(self, node: Node, title: str) -> None:
        self.expect_frames(node, title, self.pictures[SEEK_TO * FRAME_RATE :][: SEEK_FOR * FRAME_RATE], *SEEK)

    def download(self, node: Node, title: str) -> int:
        """Fetch and check each file of a title, since a player may skip bytes. Returns their total size."""
        size = 0
        for file in sorted((self.root / title).parent.iterdir()):
            body = get(node.port, f"/{file.relative_to(self.root)}")
            self.assertTrue(body == file.read_bytes(), f"wrong bytes in {file.name}")
            size += len(body)
        return size

    def expect_one_copy_to_serve_both_nodes(self, title: str, *viewings) -> None:
        with two_node_cluster(self.root) as cluster:
            for view in viewings:
                view(cluster.first, title)
            size = self.download(cluster.first, title)
            before = cluster.origin_requests()
            self.assertGreaterEqual(sum(int(line.split()[1]) for line in before), size, "the access log misses bytes")

            for view in reversed(viewings):
                view(cluster.second, title)
            self.assertEqual(cluster.origin_requests()[len(before) :], [], "the second node went to the origin")

    def expect_a_cold_seek_to_work(self, title: str) -> None:
        """The first node has only the origin; the second has a peer that holds part of the film."""
        with two_node_cluster(self.root) as cluster:
            self.seek(cluster.first, title)
            self.play(cluster.second, title)
            self.play(cluster.first, title)

    def test_mp4_with_moov_at_the_end_plays_and_seeks(self) -> None:
        self.expect_one_copy_to_serve_both_nodes("moov-at-end/film.mp4", self.play, self.seek)

    def test_faststart_mp4_plays_and_seeks(self) -> None:
        self.expect_one_copy_to_serve_both_nodes("faststart/film.mp4", self.play, self.seek)

    def test_hls_plays(self) -> None:
        self.expect_one_copy_to_serve_both_nodes("hls/film.m3u8", self.play)

    def test_byte_range_hls_plays(self) -> None:
        self.expect_one_copy_to_serve_both_nodes("hls-byte-range/film.m3u8", self.play)

    def test_dash_plays(self) -> None:
        self.expect_one_copy_to_serve_both_nodes("dash/film.mpd", self.play)

    def test_a_cold_node_seeks_an_mp4_with_moov_at_the_end(self) -> None:
        self.expect_a_cold_seek_to_work("moov-at-end/film.mp4")

    def test_a_cold_node_seeks_a_faststart_mp4(self) -> None:
        self.expect_a_cold_seek_to_work("faststart/film.mp4")
