"""DINOv2 and ViT against `transformers`, on small random checkpoints that it saves."""

import json

import numpy as np
import pytest
from PIL import Image

from jaxhash.base.errors import InputError
from jaxhash.images.backbone import load_backbone

SMALL = {"hidden_size": 12, "num_hidden_layers": 2, "num_attention_heads": 3, "patch_size": 8}
INPUTS = {"image_mean": [0.2, 0.4, 0.6], "image_std": [0.3, 0.2, 0.1], "resample": 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "config", "size"),
    [
        ("Dinov2Model", {"image_size": 72}, None),
        ("Dinov2Model", {"image_size": 24, "use_swiglu_ffn": True}, 56),
        ("ViTModel", {"image_size": 40, "intermediate_size": 20, "qkv_bias": False}, None),
        ("ViTForImageClassification", {"image_size": 40, "intermediate_size": 20}, 32),
    ],
)
def test_features_match(kind, config, size, tmp_path, command):
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    torch.manual_seed(0)
    kind = getattr(transformers, kind)
    model = kind(kind.config_class(**SMALL, **config)).eval().requires_grad_(False)
    for weights in model.parameters():
        weights.add_(0.3 * torch.randn_like(weights))
    model.save_pretrained(folder := tmp_path / "model")
    inputs = INPUTS | {"do_center_crop": True, "crop_size": {"height": 40, "width": 40}}
    (folder / "preprocessor_config.json").write_text(json.dumps(inputs))
    (images := tmp_path / "images").mkdir()
    pixels = []
    for row, levels in enumerate(np.random.default_rng(0).integers(0, 256, (3, 20, 30, 3), "u1")):
        Image.fromarray(levels).save(images / f"{row}.png")
        pixels.append(Image.fromarray(levels).resize((size or 40,) * 2, Image.Resampling.BICUBIC))
    out, sized = tmp_path / "features.npz", ["--size", size] if size else []
    command("features", images, "--model", folder, "--out", out, *sized)

    scaled = (np.array(pixels) / 255 - INPUTS["image_mean"]) / INPUTS["image_std"]
    keywords = {"interpolate_pos_encoding": True} if "ViT" in kind.__name__ else {}
    tokens = model.base_model(torch.tensor(scaled).float().permute(0, 3, 1, 2), **keywords)[0]
    assert tokens[:, 0].std(0).mean() > 0.01
    np.testing.assert_allclose(np.load(out)["features"], tokens[:, 0], atol=2e-4)
    error = command("features", images, "--model", folder, "--out", out, "--size", 33, fails=True)
    assert "multiple of this model's patches of 8 pixels, such as 40" in error


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"model_type": "swin"}, "architecture 'swin'"),
        ({"model_type": "dinov2_with_registers"}, "architecture 'dinov2_with_registers'"),
        ({"model_type": "vit", "hidden_act": "quick_gelu"}, "'quick_gelu'"),
        ({"model_type": "vit", "num_attention_heads": 2}, "lacks 'embeddings.position"),
    ],
)
def test_what_is_not_implemented_is_refused_by_name(config, cause, tmp_path):
    from safetensors.numpy import save_file

    (tmp_path / "config.json").write_text(json.dumps(config))
    save_file({"other": np.zeros(1)}, tmp_path / "model.safetensors")
    with pytest.raises(InputError, match=cause):
        load_backbone(str(tmp_path))
