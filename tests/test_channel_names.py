"""A channel's type by its name: vendors' names, and electrodes that must not be mistaken."""

import mne
import pytest

from dyadlink.channel_names import two_caps_remark, type_by_name, typed_by_name
from dyadlink.signals import Channel

NAMES = {
    "eog": "EOG,HEOG,VEOGb,REOG,IEOG,EOG 061,EOG_left,hEOG,HEO,VEO,IO,LO1,EEG LOC-REF,EOG E1-M2,"
    "HOG,VOG,LVE,RHE",
    "ecg": "ECG,EKG,ECG ECG1,EEG EKG1-REF,2-ECG,POL ECG,ecg_II",
    "emg": "EMG,EMG1,Chin EMG,EMG submental,rEMG,Chin1-Chin2,Zygomaticus,Corr",
    "stim": "Status,Trig1,TRIGGER,triggerStream,MARKER,Markers,STI 014,STI101,UPPT001,TRG,"
    "1-Status,Marker Channel,MarkerValueInt,EEG.Marker",
    "misc": "EXG1,1-EXG1,EXG8-1,EX3,EX1_Box2,ExG 33,GSR1,2-GSR2,Erg1,Erg 2,Ergo-Left,Resp,Plet,"
    "Temp,Ana1,AIB3,AUX1,Aux 2,Right AUX,AUX1_P1,BIP1,BIP24,x_dir,Z_dir,acc1,ACC_X,AccZ,"
    "Accelerometer X,Accel Channel 0,Analog Channel 1,GYROX,Audio,AudioL,Audio_P2,Sound,Mic,"
    "StimTrak,Photo,Photodiode,PhotoS,EEG PHOTIC-REF,COUNTER,EEG.Counter,INTERPOLATED,RAW_CQ,"
    "CQ_AF3,CQ.Overall,EQ.T7,TIME_STAMP_s,TIME_STAMP_ms,OriginalTimestamp,MOT.Q0,SYNC,"
    "MARKER_HARDWARE,MarkerIndex,Battery Level,Validation Indicator,Sample Index,SaO2 X9,SpO2,"
    "POL DC01,POL E,POL X1,POL $A1,DC03,Pulse,PPG,EDA,Respiration,EEG RESP1-REF,MkIdx,DIN1,"
    "Packet Counter,Events/Markers,MISC 001,Temperature,MicL,MicA,LeftMic,AudR,LineIn,AI1,AIN2,"
    "UADC001,DI1,EGG,Frame,Sawtooth,POW.AF3.Theta,Mikro,Atmung,DigitalIn,Mark,Mag X,GND,CM,"
    "EEG CM-Pz",
    "eeg": "E1,E129,A1,H32,1-A1,A1_Box2,M1,A2,Iz,AFz,FT9,EEG 001,EEG001,EEG,Ch1,ch:00,1,"
    "Channel 3,EXG Channel 0,L1,R1,L4a,ERG,ELA,1Z,3LD,2RC,Fp1-Ref,EEG Fp1-Ref,EEG T3-LE,"
    "EEG Fpz-Cz,EEG.AF3,POL T1,POL Fpz,Fc5.,Cz_2,Cz (7),SP1,CB1,REF,VREF,Vertex Reference,"
    "Ana_Cz,Mark-Cz,Mia_Cz,Speaker_Cz,"
    "ECoG1,Temporal L,Occipital,MEG 0113,MLC11,MRO22-4304,AG001,A248,LMAST,RPA,Nz,TP9,RAW_TP9",
}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
def test_vendors_names_give_their_types_in_any_letter_case(kind, spell):
    names = [spell(name) for name in NAMES[kind].split(",")]
    assert {name: type_by_name(name) for name in names} == dict.fromkeys(names, kind)


def test_no_electrode_of_any_of_mnes_caps_is_taken_for_something_else():
    names = set()
    for cap in mne.channels.get_builtin_montages():
        names.update(mne.channels.make_standard_montage(cap).ch_names)
    assert len(names) > 900
    assert [name for name in names if type_by_name(name) != "eeg"] == []


@pytest.mark.parametrize(
    ("names", "types"),
    [
        (["Cz", "EXG1", "BIP1", "AUX1"], ["eeg", "misc", "misc", "misc"]),
        (["ExG 1", "ExG 2", "AUX1", "Status"], ["eeg", "eeg", "misc", "stim"]),
        (["AccX", "AccY"], ["misc", "misc"]),
    ],
)
def test_spare_inputs_are_the_eeg_only_where_there_is_no_other(names, types):
    typed = typed_by_name([Channel(name, "eeg", "volts") for name in names])
    assert [channel.type for channel in typed] == types
    assert [channel.is_typed_by_name for channel in typed] == [kind != "eeg" for kind in types]
    assert typed_by_name(typed) == typed


def test_a_declared_type_other_than_eeg_stands_but_for_an_auxiliary_trigger_channel():
    declared = {"EXG1": "eog", "ECG": "misc", "Audio": "mag", "triggerStream": "misc"}
    typed = typed_by_name([Channel(name, kind, "") for name, kind in declared.items()])
    assert [channel.type for channel in typed] == ["eog", "misc", "mag", "stim"]


CAP = ["Fp1", "Fp2", "Cz", "O1"]


@pytest.mark.parametrize(
    ("forms", "is_two"),
    [
        (["{}", "{}_2"], True),
        (["1-{}", "2-{}"], True),
        (["{}-0", "{}-1"], True),
        (["P1_{}", "P2_{}"], True),
        (["EEG {}", "EEG {} (2)"], True),
        (["1-{}"], False),
        (["EEG {}-Ref"], False),
    ],
)
def test_two_caps_among_one_persons_channels_are_noticed(forms, is_two):
    channels = [Channel(form.format(name), "eeg", "volts") for form in forms for name in CAP]
    assert bool(two_caps_remark(channels)) is is_two


@pytest.mark.parametrize(
    "names", ["Fp1-A1 F3-A1 Fp2-A2 F4-A2", "Fp1-F7 F7-T3 Fp1-F3 F3-C3 Fp2-F8 Fp2-F4", "Cz Cz_2 Fz"]
)
def test_references_and_bipolar_chains_are_no_second_cap(names):
    assert not two_caps_remark([Channel(name, "eeg", "volts") for name in names.split()])
