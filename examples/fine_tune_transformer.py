"""Fine-tune a small pretrained transformer with Hugging Face's Trainer, and no learning rate.

By default it learns which module of Python's standard library a docstring comes from.
"""

import argparse
import importlib
import inspect
import random
import tempfile
import time
from contextlib import nullcontext

import transformers
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
)

from torch_regnewton import RegNewton

MODULES = ["asyncio", "decimal", "logging", "os", "tarfile", "unittest"]


def docstrings(module_name):
    members = [member for _, member in inspect.getmembers(importlib.import_module(module_name))]
    methods = [
        item for member in members if inspect.isclass(member) for item in vars(member).values()
    ]
    return {item.__doc__ for item in members + methods if inspect.isroutine(item) and item.__doc__}


def labelled_texts():
    by_module = [docstrings(name) for name in MODULES]
    rows = [
        (text, label)
        for label, texts in enumerate(by_module)
        for text in sorted(texts)
        if sum(text in others for others in by_module) == 1
    ]
    random.Random(0).shuffle(rows)
    return rows


def fine_tune(name, training, test, tokenizer, epochs, learning_rate=None):
    """With a `learning_rate`, the Trainer uses its own AdamW."""
    transformers.set_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(MODULES))
    optimizer = None if learning_rate else RegNewton(model.parameters())
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            num_train_epochs=epochs,
            per_device_train_batch_size=16,
            learning_rate=learning_rate or 1.0,
            save_strategy="no",
            report_to=[],
        )
        trainer = Trainer(
            model,
            arguments,
            train_dataset=training,
            processing_class=tokenizer,
            optimizers=(optimizer, None),
        )
        started = time.perf_counter()
        with optimizer.watch() if optimizer else nullcontext():
            trainer.train()
        seconds, result = time.perf_counter() - started, trainer.predict(test)
    return (result.predictions.argmax(1) == result.label_ids).mean(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--adamw", type=float, nargs="*", default=[], help="rates to compare with")
    arguments = parser.parse_args()
    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    rows = [
        {**tokenizer(text, truncation=True, max_length=24), "label": label}
        for text, label in labelled_texts()
    ]
    training, test = rows[len(rows) // 4 :], rows[: len(rows) // 4]
    print(f"{len(training)} docstrings to train on, and {len(test)} held out")
    for rate in None, *arguments.adamw:
        accuracy, seconds = fine_tune(
            arguments.model, training, test, tokenizer, arguments.epochs, rate
        )
        name = f"AdamW at {rate:g}" if rate else "RegNewton"
        print(f"{name}: held-out accuracy {accuracy:.1%} after {seconds:.0f} seconds")


if __name__ == "__main__":
    main()
