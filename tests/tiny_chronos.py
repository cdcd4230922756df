"""Tiny pretrained models with random weights, so that no test downloads one."""

import tempfile
from functools import cache

import torch

from made_up import bag_of, trained

_QUANTILES = [tenths / 10 for tenths in range(1, 10)]
_SIZES = {"d_model": 8, "d_ff": 16, "d_kv": 4, "num_heads": 2, "num_layers": 1, "vocab_size": 2}
_SHARED = {"context_length": 64, "input_patch_size": 16, "input_patch_stride": 16, "quantiles": _QUANTILES}


@cache
def _kept(which):
    return tempfile.TemporaryDirectory(suffix=" chronos")


@cache
def tiny_chronos(bolt=False):
    """Its folder."""
    import chronos
    from transformers import T5Config

    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        if bolt:
            config = T5Config(
                **_SIZES,
                decoder_start_token_id=0,
                chronos_config=_SHARED | {"prediction_length": 8, "use_reg_token": True},
                chronos_pipeline_class="ChronosBoltPipeline",
            )
            model = chronos.chronos_bolt.ChronosBoltModelForForecasting(config)
        else:
            config = chronos.chronos2.config.Chronos2CoreConfig(
                **_SIZES,
                initializer_factor=0.3,
                chronos_config=_SHARED | {"output_patch_size": 16, "use_reg_token": True},
                chronos_pipeline_class="Chronos2Pipeline",
            )
            model = chronos.Chronos2Model(config)
    model.half().float().save_pretrained(_kept(bolt).name)
    return _kept(bolt).name


@cache
def tiny_timesfm():
    """Its folder. One pass reaches 4 steps."""
    from transformers import TimesFm2_5Config, TimesFm2_5ModelForPrediction

    sizes = {"hidden_size": 8, "intermediate_size": 8, "head_dim": 4, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "patch_length": 8, "context_length": 64}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        config = TimesFm2_5Config(**sizes, horizon_length=4, output_quantile_len=8, initializer_range=0.2)
        TimesFm2_5ModelForPrediction(config).half().float().save_pretrained(_kept("timesfm").name)
    return _kept("timesfm").name


def member_of(problem, source, **settings):
    outcome = trained(problem, "pretrained", source=source, **settings)
    assert outcome.attempt.status == "finished", outcome.attempt.reason
    return bag_of(outcome, problem).member
