"""The real frameworks, and torch's own schedulers and hooks."""

from contextlib import nullcontext

import lightning
import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from helpers import (
    classification,
    closure_for,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    take_steps,
)
from ignite.engine import create_supervised_trainer
from skorch import NeuralNetClassifier
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from torch_regnewton import RegNewton

X, y = classification(dtype=torch.float32)
DECAY = 0.01


def fresh_model():
    return linear(dtype=torch.float32)


def assert_optimal(model, tolerance=1e-5):
    assert gradient_norm(cross_entropy(model, X, y), model.parameters(), DECAY) < tolerance


class Probe(lightning.LightningModule):
    def __init__(self, method, skipped_epoch=None):
        super().__init__()
        self.head, self.method, self.skipped_epoch = fresh_model(), method, skipped_epoch

    def training_step(self, batch, index):
        if self.current_epoch == self.skipped_epoch:
            return None
        loss = F.cross_entropy(self.head(batch[0]), batch[1])
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        return self.method(self.parameters(), weight_decay=DECAY)


def train(module, epochs, batch_size=120, checkpoint=None, **options):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)
    trainer.fit(module, DataLoader(TensorDataset(X, y), batch_size), ckpt_path=checkpoint)
    return trainer


def test_lightning_with_clipping_and_resume(method, tmp_path):
    whole, resumed = Probe(method), Probe(method)
    train(whole, 12, gradient_clip_val=1e-3)
    assert_optimal(whole.head)
    train(Probe(method), 3, gradient_clip_val=1e-3).save_checkpoint(tmp_path / "three.ckpt")
    train(resumed, 12, checkpoint=tmp_path / "three.ckpt", gradient_clip_val=1e-3)
    assert torch.equal(flat(resumed), flat(whole))


def test_lightning_skips_a_step_on_none(method):
    assert train(Probe(method, skipped_epoch=1), 3).optimizers[0].report.step == 2


def test_lightning_accumulation_is_not_ignored_silently(method):
    with pytest.warns(UserWarning, match="accumulate_grad_batches"):
        train(Probe(method), 2, batch_size=60, accumulate_grad_batches=2)


def assert_trained(model):
    best = RegNewton((fresh := fresh_model()).parameters(), weight_decay=DECAY)
    least = best.minimize(cross_entropy(fresh, X, y)).loss
    assert cross_entropy(model, X, y)() + DECAY / 2 * flat(model).square().sum() < 1.02 * least


@pytest.mark.parametrize("batch_size", [15, 60])
def test_lightning_accumulates_inside_watch(method, batch_size):
    module = Probe(lambda *_, **__: optimizer)
    optimizer = method(module.parameters(), weight_decay=DECAY)
    with optimizer.watch():
        train(module, 25, batch_size, accumulate_grad_batches=2, gradient_clip_val=0.5)
    assert_trained(module.head)
    assert optimizer.report.step == 25 * 60 // batch_size
    if batch_size == 60:  # the two halves make the whole set
        assert_optimal(module.head)


def test_ignite(method):
    model = fresh_model()
    optimizer = method(model.parameters(), weight_decay=DECAY)
    engine = create_supervised_trainer(
        model, optimizer, F.cross_entropy, gradient_accumulation_steps=2
    )
    with optimizer.watch():
        engine.run(DataLoader(TensorDataset(X, y), 15, shuffle=True), max_epochs=30)
    assert_trained(model)


def test_hugging_faces_trainer_fits_a_transformer_and_resumes(tmp_path):
    from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

    tokens = torch.randint(12, (128, 6))
    labels = tokens[:, 0] % 2
    rows = [{"input_ids": row, "labels": label} for row, label in zip(tokens, labels)]
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"initializer_range": 0.25}  # BERT's own 0.02 is meant for a width of 768

    def fit(checkpoint=None):
        torch.manual_seed(0)
        model = BertForSequenceClassification(
            BertConfig(vocab_size=12, intermediate_size=16, **sizes)
        )
        optimizer = RegNewton(model.parameters())
        arguments = TrainingArguments(
            tmp_path,
            per_device_train_batch_size=16,
            gradient_accumulation_steps=2,
            num_train_epochs=20,
            save_steps=72,
            use_cpu=True,
            disable_tqdm=True,
            report_to=[],
        )
        with optimizer.watch():
            Trainer(model, arguments, train_dataset=rows, optimizers=(optimizer, None)).train(
                checkpoint
            )
        return model.eval()

    model = fit()
    assert torch.equal(model(tokens).logits.argmax(1), labels)
    assert torch.equal(flat(fit(str(tmp_path / "checkpoint-72"))), flat(model))


@pytest.mark.parametrize("loop", ["closure", "watch"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_fabric(loop, precision):
    fabric, model = lightning.Fabric(accelerator="cpu", precision=precision), fresh_model()
    wrapped, optimizer = fabric.setup(model, RegNewton(model.parameters(), weight_decay=DECAY))

    def closure():
        optimizer.zero_grad()
        fabric.backward(loss := F.cross_entropy(wrapped(X), y))
        return loss

    with optimizer.watch() if loop == "watch" else nullcontext():
        for _ in range(60 if loop == "watch" else 8):
            optimizer.step(closure) if loop == "closure" else (closure(), optimizer.step())
    assert_trained(model)
    assert optimizer.report.curvature != "differences" and optimizer.report.seconds > 0


def skorch_net(method, **options):
    return NeuralNetClassifier(
        fresh_model(),
        criterion=torch.nn.CrossEntropyLoss,
        optimizer=method,
        optimizer__weight_decay=DECAY,
        batch_size=-1,
        max_epochs=12,
        train_split=None,
        verbose=0,
        **options,
    )


def test_skorch(method):
    assert_optimal(skorch_net(method, lr=1.0).fit(X, y).module_)


def test_skorch_with_its_default_lr_trains_and_warns(method):
    with pytest.warns(UserWarning, match="skorch"):
        losses = skorch_net(method).fit(X, y).history[:, "train_loss"]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < 0.95 * losses[0]


def test_accelerate(method, tmp_path):
    accelerator, model = Accelerator(cpu=True), fresh_model()
    model, optimizer = accelerator.prepare(model, method(model.parameters(), weight_decay=DECAY))

    def closure():
        optimizer.zero_grad()
        loss = F.cross_entropy(model(X), y)
        accelerator.backward(loss)
        return loss

    def run(steps):
        for _ in range(steps):
            optimizer.step(closure)
        return flat(model)

    run(2)
    accelerator.save_state(tmp_path)
    first = run(10)
    assert_optimal(model)
    accelerator.load_state(tmp_path)
    assert torch.equal(run(10), first)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda epoch: min(1, epoch / 4)),
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 60),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1.0, 30, cycle_momentum=False),
    ],
)
def test_schedulers(method, schedule):
    model = fresh_model()
    optimizer = method(model.parameters(), weight_decay=DECAY)
    scheduler, closure = schedule(optimizer), closure_for(optimizer, cross_entropy(model, X, y))
    for _ in range(20):
        optimizer.step(closure)
        assert optimizer.report.step_norm == 0 or scheduler.get_last_lr()[0] > 0
        scheduler.step()
    assert_optimal(model)


def test_step_hooks_fire_once_a_step_and_may_move_parameters(method):
    model, calls = fresh_model(), []
    optimizer = method(model.parameters(), weight_decay=DECAY)

    def disturb(*_):
        calls.append("after")
        if len(calls) == 2:
            model.weight.data += 1

    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(disturb)
    optimizer.minimize(cross_entropy(model, X, y))
    assert_optimal(model)
    assert (
        calls == ["before", "after"] * take_steps(optimizer, cross_entropy(model, X, y), 1)[0].step
    )
