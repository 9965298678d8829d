import random
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path

import pytest

from sqcodecs.algorithms import _cm_memory, cm
from sqcodecs.algorithms._cm_settings import BINARY, NUMBERS, PRIMED_TEXT, TEXT, Settings
from sqcodecs.context import NO_CONTEXT, Context, Dictionary
from sqcodecs.errors import CorruptDataError, UnavailableCodecError
from sqcodecs.registry import by_name
from tests.codecs.cm_reference import Decoder
from tests.codecs.cm_samples import edited, noise, source, wave, x86_code

needs_c = pytest.mark.skipif(not cm.available(), reason="cm has no Python version")


def case(model, size):
    """Data, context and settings that use every part of a model. The encoder's own choices are not frozen."""
    old = {BINARY: x86_code(size // 12), NUMBERS: wave(size // 4)}.get(model) or source(size)
    dictionary = source(size // 2, 1)
    data = edited(old, 190)[: size // 2] + dictionary[-150:] + bytes(90) + old[::-1][: size // 4]
    settings = Settings(model, *{BINARY: (12,), NUMBERS: (4, 200)}.get(model, ()))._replace(studied=512)
    return data, Context(Dictionary(dictionary), (noise(99), old)), settings


def encode_as(data, context, settings):
    return settings.pack() + cm._code(False, data, len(data), settings, context)


@pytest.fixture(params=range(cm._module().best_set() + 1 if cm.available() else 1), ids="set {}".format)
def each_instruction_set(request, monkeypatch):
    """Every set that this machine has, with primers of its own making."""
    monkeypatch.setattr(cm._native, "best_set", lambda: request.param)
    monkeypatch.setattr(_cm_memory, "shared", _cm_memory.Memory(1))


# Stored data depends on these. A model that changes them needs a new codec id.
PARAMETERS = "0442c133bbfda5b3abf8659bc12025fa755d88ae92f452ffc1fadade95340c8e"
VECTORS = {
    PRIMED_TEXT: "150171d30e2803f420e19f17c73dae8b8d9691aff7a98cd772b96ba2fad835a5",
    TEXT: "e3933ea9f8cb5cd56fb5130456138cc33010b6ef2ef9cc4578e4129d99cb4c60",
    BINARY: "8baa34b3b9cc6332fcc4436de7cf12be85d53979a8c0fe24c7cf2a8f792ba161",
    NUMBERS: "16ff402fc3e5f8adcedbf6bc4adffd95424bde65bb95a3b6c6439bd4571a5f49",
}
LARGEST_TABLES = "b015f9d4ab7652c1aafcd4a57301bd066f41225876261bedafbe3ff0906772db"
SMALLEST_TABLES = "ca8ddb9606b8142d170eb47d5055a53b70f84c0bc5a94f64096dfce89c8c3b8a"
SENTENCE = b"A writable store that is smaller than an image.\n"
SENTENCE_PAYLOAD = "0165f9b8e6f6a38f6dc2e6ce058ecf0c995b068209b60a5c61a40941aaab"


def large_case():
    old = noise(3 << 20)
    context = Context(Dictionary(source(50_000, 2) + noise(1 << 20, 3) + source(50_000, 4)), (old,))
    return source(30_000) + edited(old[:400_000], 9000), context, Settings(PRIMED_TEXT, studied=512)


def test_the_parameters_are_frozen():
    assert sha256(Path(cm.PARAMETERS_PATH).read_bytes()).hexdigest() == PARAMETERS


def test_without_the_c_module_the_error_gives_the_way_out(monkeypatch):
    monkeypatch.setattr(cm, "_native", None)
    assert not cm.available()
    for call in lambda: cm.encode(b"x"), lambda: cm.decode(b"x", 1):
        with pytest.raises(UnavailableCodecError, match="install a C compiler"):
            call()


@needs_c
class TestFormat:
    @pytest.mark.usefixtures("each_instruction_set")
    @pytest.mark.parametrize("model", VECTORS)
    def test_each_model_is_frozen(self, model):
        data, context, settings = case(model, 60_000)
        payload = encode_as(data, context, settings)
        assert sha256(payload).hexdigest() == VECTORS[model]
        assert cm.decode(payload, len(data), context) == data

    @pytest.mark.usefixtures("each_instruction_set")
    def test_the_limits_of_the_tables_are_frozen(self):
        data, context, settings = large_case()
        payload = encode_as(data, context, settings)
        assert sha256(payload).hexdigest() == LARGEST_TABLES
        assert cm.decode(payload, len(data), context) == data

    @pytest.mark.usefixtures("each_instruction_set")
    def test_the_smallest_tables_are_frozen(self):
        """Here keys often share a bucket, so that the order of their claims matters."""
        digest = sha256()
        for seed in range(120):
            old, data = source(40, seed)[:24], (source(40, seed + 1) + noise(20, seed))[-40:]
            context = Context(Dictionary(source(100, seed)), (old,))
            payload = encode_as(data, context, Settings(seed % 4, studied=len(old)))
            assert cm.decode(payload, len(data), context) == data
            digest.update(payload)
        assert digest.hexdigest() == SMALLEST_TABLES

    def test_a_stored_payload_decodes(self):
        assert cm.decode(bytes.fromhex(SENTENCE_PAYLOAD), len(SENTENCE)) == SENTENCE

    @pytest.mark.parametrize("model", VECTORS)
    def test_the_document_is_enough_to_decode(self, model):
        data, context, settings = case(model, 1000)
        payload, parameters = encode_as(data, context, settings), Path(cm.PARAMETERS_PATH).read_bytes()
        assert (
            Decoder(parameters, payload, len(data), context.dictionary.content, context.bases).decode()
            == data
        )


@needs_c
class TestRoundTrips:
    def test_any_data_under_any_context(self):
        chance = random.Random(1)
        makers = [source, noise, bytes, wave, x86_code, lambda size: b"ab" * size]
        dictionaries = [None, *(Dictionary(source(size, 5)) for size in (0, 1, 3000))]
        for _ in range(200):
            data, *bases = (
                chance.choice(makers)(chance.choice((0, 1, 2, 9, 70, 300, 700)))
                for _ in range(chance.randint(1, 4))
            )
            context = Context(chance.choice(dictionaries), tuple(bases))
            assert cm.decode(cm.encode(data, chance.randint(1, 3), context), len(data), context) == data

    def test_threads_leave_their_primer_as_it_was(self, monkeypatch):
        context = Context(Dictionary(source(20_000, 1)))
        blocks = [source(3000, seed) for seed in range(12)]
        with ThreadPoolExecutor(4) as pool:
            payloads = list(pool.map(lambda block: cm.encode(block, context=context), blocks))
        for block, payload in zip(blocks, payloads, strict=True):
            monkeypatch.setattr(_cm_memory, "shared", _cm_memory.Memory(1))
            assert cm.encode(block, context=context) == payload


@needs_c
class TestSize:
    @pytest.mark.parametrize(
        "data", [source(40_000), wave(10_000), x86_code(3000)], ids=["text", "wave", "code"]
    )
    def test_it_beats_lzma(self, data):
        assert len(cm.encode(data)) < 0.95 * len(by_name("lzma").encode(data))

    def test_noise_grows_by_little(self):
        assert len(cm.encode(noise(50_000))) < 51_000

    def test_a_dictionary_pays(self):
        data = source(1000)
        assert len(cm.encode(data, context=Context(Dictionary(source(30_000, 1))))) < 0.75 * len(
            cm.encode(data)
        )

    def test_an_edit_of_a_base_costs_a_few_bytes(self):
        old = noise(200_000)
        assert len(cm.encode(old, context=Context(None, (old,)))) < 64
        assert len(cm.encode(edited(old, 2000), context=Context(None, (old,)))) < 100 * 10


@needs_c
class TestBadPayloads:
    @pytest.mark.parametrize(
        "payload", [b"", b"\x00abcd", b"\x41abcd", b"\x02\x00abcd", b"\x03\x01\x80\x80\x04a"]
    )
    def test_a_bad_header_is_refused(self, payload):
        with pytest.raises(CorruptDataError):
            cm.decode(payload, 4, NO_CONTEXT)

    def test_a_short_payload_with_a_large_size_is_refused(self):
        with pytest.raises(CorruptDataError):
            cm.decode(cm.encode(source(500)), 1 << 20)

    @pytest.mark.parametrize("model", VECTORS)
    def test_damage_gives_an_error_or_the_declared_size(self, model):
        data, context, settings = case(model, 1500)
        payload, chance, refused = encode_as(data, context, settings), random.Random(model), 0
        for _ in range(60):
            damaged = bytearray(payload[: chance.choice((len(payload), chance.randint(1, len(payload))))])
            damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
            try:
                assert len(cm.decode(bytes(damaged), len(data), context)) == len(data)
            except CorruptDataError:
                refused += 1
        assert refused > 45
