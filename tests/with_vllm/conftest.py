"""Run by `make test-vllm`, in an environment that has vLLM."""

import os

import pytest
import servers

os.environ.update(servers.VLLM_ENVIRONMENT)


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return servers.save_model(tmp_path_factory.mktemp("tiny"))
