"""Runs the containers of Kubernetes manifests as plain processes on loopback."""

import subprocess
import sys
from pathlib import Path

import yaml

from tests.deploy.outside import LISTENS_ON
from tests.support.commands import Trackstop


def lint(tool, *arguments):
    done = subprocess.run([Path(sys.executable).with_name(tool), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def resources_in(text):
    return {(item["kind"], item["metadata"]["name"]): item for item in yaml.safe_load_all(text) if item}


class Pods(Trackstop):
    def __init__(self, resources, *, secret, brokers, directory):
        super().__init__()
        self._resources, self._secret, self._brokers, self._directory = resources, secret, brokers, directory
        self._outside = self.env

    def start_container(self, deployment):
        """Starts the Deployment's trackstop container, and checks its probes. `run` then runs inside it."""
        pod = self._resources["Deployment", deployment]["spec"]["template"]["spec"]
        (container,) = pod.get("initContainers") or pod["containers"]
        moves = {"kafka:9092": self._brokers} | self._mount(container, pod["volumes"])

        def move(text):
            before = next((before for before in moves if before in text), None)
            return text.replace(before, moves[before]) if before else text

        settings = self._resources["ConfigMap", container["envFrom"][0]["configMapRef"]["name"]]["data"]
        self.env = self._outside | {name: move(value) for name, value in settings.items()}
        for item in container["env"]:
            secret = item.get("valueFrom", {}).get("secretKeyRef")
            self.env[item["name"]] = self._secret[secret["key"]] if secret else move(item["value"])
        command, *flags = map(move, container["args"])
        service = getattr(self, command)(*flags)

        (port,) = container["ports"]
        assert port["containerPort"] == LISTENS_ON[command]
        for probe in (value["httpGet"] for key, value in container.items() if key.endswith("Probe")):
            assert probe["port"] == port["name"]
            service.get(probe["path"])
        return service

    def _mount(self, container, volumes):
        """A folder for each mount, by its path in the container."""
        folders = {}
        for mount in container["volumeMounts"]:
            (volume,) = (volume for volume in volumes if volume["name"] == mount["name"])
            folder = self._directory / volume["name"]
            folder.mkdir()
            if "configMap" in volume:
                for name, text in self._resources["ConfigMap", volume["configMap"]["name"]]["data"].items():
                    (folder / name).write_text(text)
            folders[mount["mountPath"]] = str(folder)
        return folders
